"""The launchers of the C++ kernel in cpp/. Everything also works without the kernel."""

import os
from typing import Any

# It is read at each call, so this is the dictionary behind `os.environ`. Asking that for a variable
# that is not set would take a twentieth of a small call.
_environ: Any = os.environ
_VARIABLES = _environ._data
_SWITCH, _OFF = _environ.encodekey("RICCATIX_KERNEL"), _environ.encodevalue("0")


def switched_on() -> bool:
    return _VARIABLES.get(_SWITCH) != _OFF
