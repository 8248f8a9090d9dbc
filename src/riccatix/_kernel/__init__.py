"""The launchers of the fused C++ kernel in cpp/. Everything also works without it."""

import os


def switched_on() -> bool:
    return os.environ.get("RICCATIX_KERNEL") != "0"
