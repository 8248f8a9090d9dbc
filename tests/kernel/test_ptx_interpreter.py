"""The PTX interpreter finds the faults that it is there to find."""

import shutil

import numpy as np
import pytest
from support import ptx
from support.ptx.instructions import UnknownInstruction

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="it needs gcc")

# Thread 0 shares the number 3, and each thread multiplies its own entry of an array by that.
TRIPLE = """
.visible .entry triple(.param .u64 numbers)
{
.shared .align 8 .f64 factor;
ld.param.u64 %rd1, [numbers];
mov.u32 %r1, %tid.x;
setp.ne.s32 %p1, %r1, 0;
@%p1 bra $WAIT;
st.shared.f64 [factor], 0d4008000000000000;
$WAIT:
bar.sync 0;
mul.wide.u32 %rd2, %r1, 8;
add.s64 %rd3, %rd1, %rd2;
ld.global.f64 %fd1, [%rd3];
ld.shared.f64 %fd2, [factor];
mul.rn.f64 %fd3, %fd1, %fd2;
st.global.f64 [%rd3], %fd3;
ret;
}
"""


def tripled(text=TRIPLE, threads=4, offset=0):
    numbers = np.arange(4.0)
    ptx.Module(text).launch(1, threads, [np.uint64(numbers.ctypes.data + offset)], [numbers])
    return numbers


def test_a_right_program_runs():
    assert tripled().tolist() == [0, 3, 6, 9]


def test_a_missing_barrier_shows():
    assert np.isnan(tripled(TRIPLE.replace("bar.sync 0;", ""))[1:]).all()


@pytest.mark.parametrize("launch", [{"threads": 5}, {"threads": 1, "offset": 4}])
def test_an_access_out_of_bounds_or_unaligned_is_an_error(launch):
    with pytest.raises(ptx.BadAccess, match=r"2 accesses .* ld\.global\.f64"):
        tripled(**launch)


@pytest.mark.parametrize("opcode", ["mul.rz.f64", "mul24.f64"])
def test_an_unknown_instruction_is_an_error(opcode):
    with pytest.raises(UnknownInstruction, match=opcode):
        tripled(TRIPLE.replace("mul.rn.f64", opcode))
