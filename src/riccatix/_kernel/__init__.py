"""The launchers of the fused C++ kernel in cpp/. Everything also works without it."""

from __future__ import annotations

import os


def switched_on() -> bool:
    return os.environ.get("RICCATIX_KERNEL") != "0"
