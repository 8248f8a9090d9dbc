"""The launchers of the fused C++ kernel in cpp/. Everything also works without it."""

from __future__ import annotations

import os

SWITCH = "RICCATIX_KERNEL"


def switched_on() -> bool:
    return os.environ.get(SWITCH) != "0"
