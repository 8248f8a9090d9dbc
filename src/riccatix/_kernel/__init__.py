"""The launchers of the C++ kernel in cpp/. Everything also works without the kernel."""

import os


def switched_on() -> bool:
    return os.environ.get("RICCATIX_KERNEL") != "0"
