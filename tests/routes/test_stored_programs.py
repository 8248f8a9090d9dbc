"""Programs that `torch.export` saved with earlier releases still run, gradients included.

Each was traced from support/exported_design.py by `make_fx`, and saved with PyTorch 2.13.
"""

import subprocess
import sys

import pytest
from support import STORED

torch = pytest.importorskip("torch", minversion="2.13")
from support.exported_design import design, inputs  # noqa: E402

pytestmark = pytest.mark.torch

ALGEBRAIC = ("solve", "poles", "residual")
EVERY_PART = (*ALGEBRAIC, "sampling", "regulator", "filter", "history")
#: The parts of the program in each format of a task's text. The formats 1 and 2 give an operation
#: by its number, and format 3 has the number of steps among the filter's settings. Format 5
#: has more of those settings, and more cotangents of the filter.
PARTS = {1: ALGEBRAIC, 2: ALGEBRAIC, 3: EVERY_PART, 4: EVERY_PART, 5: ("history", "smoother")}


@pytest.mark.parametrize("number", PARTS)
def test_it_gives_what_the_calls_give_today(number):
    wanted = design(*inputs(), PARTS[number])
    program = torch.export.load(STORED / f"exported_format_{number}.pt2")
    torch.testing.assert_close(program.module()(*inputs()), wanted, rtol=1e-11, atol=1e-12)


def test_importing_riccatix_after_torch_is_enough_to_load_one():
    program = "import sys, torch, riccatix; torch.export.load(sys.argv[1])"
    subprocess.run([sys.executable, "-c", program, STORED / "exported_format_3.pt2"], check=True)
