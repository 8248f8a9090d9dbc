"""What the tests share: references, families of inputs, stand-ins, and these paths."""

from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]
#: What released versions have stored, and the Fortran results. These files are never rewritten.
STORED = PROJECT / "tests/stored"
