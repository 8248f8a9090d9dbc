"""SLICOT's SG02AD and SG02CW, batched and on any backend."""

from ._sg02ad import Sg02adError, Sg02adResult, sg02ad
from ._sg02cw import Sg02cwResult, sg02cw

__all__ = ["Sg02adError", "Sg02adResult", "Sg02cwResult", "sg02ad", "sg02cw"]
