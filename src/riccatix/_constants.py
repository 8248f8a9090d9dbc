"""The numbers that Python and the kernel share. In C++, STEADY_GROWTH is kSteadyGrowth.

`_kernel/headers.py` writes them as C++. The build runs this file, so it imports nothing of ours.
"""

from typing import NamedTuple

# --- The launchers.


class Head(NamedTuple):
    """What the kernel is told of a job, besides its arrays."""

    #: The operation's position in `OPERATIONS`.
    kind: int
    flags: int
    #: The number of batch axes.
    rank: int
    #: The number of core axes of each operand, in two bits each.
    cores: int
    #: The states and inputs of the real equation that the kernel sees.
    n: int
    m: int
    #: The length of a recursion in time, and else 1.
    steps: int
    #: About how many nanoseconds a member takes on a CPU.
    cost: int
    #: The most numbers that a member needs as scratch memory, and the rows that they stand in.
    workspace: int
    workspace_rows: int


#: For each operation, its file in `_ops/`, and the widest precision in which the kernel has it.
OPERATIONS = {
    "solve": ("solve", "extended"),
    "residual": ("residual", "double"),
    "poles": ("poles", "extended"),
    "recheck": ("poles", "double"),
    "derivative": ("derivative", "extended"),
    "sampling": ("sampling", "double"),
    "sampling_derivative": ("sampling", "double"),
    "regulator": ("recursion", "extended"),
    "regulator_derivative": ("recursion", "extended"),
    "filter": ("recursion", "extended"),
    "filter_derivative": ("recursion", "extended"),
    "second_derivative": ("derivative", "extended on a CPU"),
    "pole_derivative": ("pole_derivative", "double"),
    "sg02cw": ("sg02cw", None),
    "sg02ad": ("sg02ad", None),
}
#: The values of `riccatix.Status`, as plain integers: some libraries reject an IntEnum as a scalar.
OK, INACCURATE, MARGINAL, NO_SOLUTION, SINGULAR, NOT_FINITE, NOT_CONVERGED = range(7)
# CUDA allows 4 KB of arguments, and each operand has a stride for each batch axis.
MAX_RANK = 16
# The most core axes of an operand: time, rows and columns.
MAX_CORE = 3
# The most operands and results that a job of the kernel has.
SLOT_COUNT = 19
MAX_RESULTS = 11
# The most arrays that XLA passes to a CUDA module: the operands, an earlier launch's results and
# summary bits, and the new results.
XLA_BUFFERS = SLOT_COUNT + 2 * MAX_RESULTS + 1
# The geometric means have room for 4096 terms, and the Hamiltonian has twice the order.
MAX_KERNEL_ORDER = 2048
# Beyond this order, QZ on the host is quicker than extended precision.
MAX_EXTENDED_ORDER = 64
# The kind of a job that the kernel does not take, and the summary that says so.
PYTHON_ONLY = -1

# A job's flags. SINGLE and COMPLEX say how its numbers are stored: the arithmetic is real, and in
# double precision or more. REVERSED asks for the anti-stabilizing solution in continuous time.
DISCRETE, REFINE, SCALE, SINGLE, COMPLEX, REVERSED = (1 << bit for bit in range(6))
# For a Lyapunov equation: the Schur method where it is needed, or for every member; A must be
# stable; Q is taken as it is, and not by its symmetric part.
TRIES_SCHUR, ONLY_SCHUR, STABLE, GENERAL = (1 << bit for bit in range(6, 10))
# A derivative in reverse mode, and a solve that starts with the pass for many inputs.
ADJOINT, HAS_MANY_INPUTS = 1 << 10, 1 << 11
# A filter that returns every step, and a recursion that is too large for SIMD across members.
HISTORY, ALONG_ROWS = 1 << 12, 1 << 13

# The bits of a job's summary. Each bit below these says that the operand there looked asymmetric.
SOME_NOT_OK, SOME_UNSETTLED, SOME_EXTENDED, OUT_OF_MEMORY = (1 << 7 + bit for bit in range(4))

# --- Newton's method, and the status that it ends with.

# On the stability boundary a step gains one binary digit, or less.
MAX_STEPS = 100
# Near a solution on the boundary, each step makes Smith's growth at least 1.4 times as large.
STEADY_GROWTH = 1.2
# From a relative step this small, Newton's method converges quadratically if it does at all.
SMALL_STEP = 0.01
# Even linear convergence shrinks a step by more than this. One that does not is rounding noise.
STALL_RATIO = 0.9
# A Lyapunov equation whose steps shrink by less than this would need over fifty of them.
SLOWEST_REFINEMENT = 0.5
# Where there is no solution, a few steps can look like stalls before the loop turns unstable.
MAX_STALLS = 4
# A change of the gain that moves the poles this little leaves the step's bounds valid.
SAFE_DRIFT = 0.01
# A drift below 1/2 keeps a loop stable. The rest is slack, since Smith's growth is an estimate.
PROVED_DRIFT = 0.1
# Rounding errors grow with about the square of `growth`. Below this times 1/sqrt(eps) they are
# too small to make a step small by chance.
QUIET_GROWTH = 0.1
# In units of the goal. Rounding X alone leaves a step of about 1.
SETTLED_STEP = 2
# Among larger rounding errors, the step before must have been about as small.
CONFIRMING_STEP = 4
# Noise makes `growth` jump now and then, but only a pole nearing the boundary does so this often.
MIN_APPROACHES = 6
# Rounding the data moves a double root by sqrt(eps). A pole that near the boundary takes more
# than this times 1/sqrt(eps) terms of Smith's series.
MARGINAL_LENGTH = 0.125
# A relative residual of this many eps is rounding, for any order that fits in memory.
SOLVING_RESIDUAL = 1e3
# The rounding error of a residual, in units of its precision times the size of its terms.
RESIDUAL_ROUNDING = 4
# That is a bound. The usual error is about this much.
TYPICAL_ROUNDING = 0.0625
# An X within this many times that error's effect is indistinguishable from zero.
ZERO_NOISE = 256
# A boundary solution with a larger error estimate is worth another attempt.
GOOD_MARGINAL_ERROR = 1e-9
# But not one whose free modes were split off. It has this error, by which rounding moves X there.
BOUNDARY_ERROR = 1.4901161193847656e-8
# Also worth it is any solution whose estimated error is above this many eps.
LAST_DIGITS = 8
# A gain is promised to sqrt(eps), and its estimated error must be below this share of that.
GAIN_SHARE = 0.25
# Each step must leave at most this much of the gain's error, or nothing tells that it converges.
MAX_CONTRACTION = 0.1
# At that contraction, so many steps reach the gain's goal if any do.
MAX_GAIN_STEPS = 10
# A right X leaves a residual of at most this many times its error, beside the equation's terms.
RESIDUAL_SLACK = 100
# No error excuses a relative residual above this many sqrt(eps). Only rounding X itself does.
LARGE_RESIDUAL = 10
# With a larger estimate X may have no right digit, and there may be no solution at all.
# A gain with a larger one has not converged, and X may be the cost of some other gain.
MAX_USEFUL_ERROR = 0.01

# --- Scaling, doubling and Smith's iteration.

# Balancing spreads along a chain of states by diffusion, which takes many sweeps in bad units.
MAX_SWEEPS = 256
# If the entries on the diagonal of a first X lie further apart, the states are scaled again.
UNEVEN_DIAGONAL = 1e6
# Off the geometric mean, which is an eigenvalue of A in the simplest equations.
SHIFT_FACTOR = 1.13
# A power whose squared norm is below this has plainly decayed.
DECAYED = 1e-3
# Rounding moves an eigenvalue by up to this many eps times the norm of the powers.
POWER_ROUNDING = 16

# --- Poles, derivatives and the evidence for a refusal.

# Rounding the entries could make a determinant vanish if it magnifies them by 1 / (this eps).
SINGULARITY_MARGIN = 16
# A trial moves each entry by about this many times its likely error.
TRIAL_CHANGE = 4
# One trial can understate the error by about this much.
TRIAL_SLACK = 16
# Poles are promised to 1e-6 of the largest, and one trial can understate their error.
POLE_TOLERANCE = 1e-7
# Poles in discrete time count as this large at least, since a deadbeat loop has only zeros.
LEAST_RADIUS = 1e-3
# A derivative whose relative error is above this is tried again with more digits. It is sqrt(eps),
# as for an OK, or the last digits of single precision.
DERIVATIVE_GOAL = 1.5e-8
SINGLE_DERIVATIVE_GOAL = 1e-6
# One that stays above this is NaN. An optimizer has no use for more than those five digits.
DERIVATIVE_LIMIT = 1e-5
# A pole is told from its neighbours if they are this many times further away than its error.
POLE_SEPARATION = 16
# Rounding splits a repeated pole. Poles count as its copies if they are nearer than this, relative
# to their size, or than so many eps of their dtype.
COPY_GAP = 1e-9
COPY_ROUNDINGS = 2
# In discrete time, rounding splits even the poles near 0 or 1 by up to about this much.
LEAST_COPY_GAP = 2e-14
# Copies count as defective if the angle between their eigenvectors is below the inverse of this.
MAX_COPY_SKEW = 1e4
# Beyond this factor from 1, products of a few entries overflow or vanish, and mimic evidence.
MAX_RANGE = 1e100
# A mode can look missed in norm, behind fast lags, although no rounding of the entries cuts it off.
# So its left vector must also cancel to this share of the terms in each column. Its own entries
# below the second share of its norm may be rounding errors of zeros.
CANCELLED_SHARE = 1e-4
NOISE_SHARE = 1e-10
# Two eigenvalues cancel as far as QR can tell if they do so to this many eps of the matrix.
CANCELLING = 16
# Counting the signs of a Hermitian matrix's eigenvalues moves them by up to this many eps of its
# norm, for each of its rows.
INERTIA_ROUNDING = 2
# So many sweeps even out the rows of the matrix in Popov's test, which starts from balanced data.
POPOV_SWEEPS = 6
# That test looks at no more points of the boundary than this. The second one usually decides.
MAX_POPOV_POINTS = 16

# --- Sampling.

# With |A h| below this step, so many terms of a series leave a relative error under eps.
SERIES_STEP = 0.15
SERIES_TERMS = 10
# In a chain of k integrators, an entry's series starts at its kth term. So each state counts as
# 1 more in |A dt|, and the doublings supply the late terms. Beyond so many they are negligible.
LONGEST_CHAIN = 16
# Beyond this, |A dt| is above 1e18 even with A balanced.
MAX_DOUBLINGS = 64
# A diagonal entry of the exponential is carried less 1 while it is above this. That keeps a slow
# mode's digits beside a fast one, and later those of a mode that has decayed.
NEAR_ONE = 0.5

# --- The recursions.

# An estimate of the rounding errors is multiplied by this, since a few probes can understate them.
RECURSION_SLACK = 64
# A derivative can lose more digits than the values. It is found in the first precision in which
# their estimated relative error is below this, and is NaN if there is none.
RECURSION_DERIVATIVE_GOAL = 1e-9
# The closed loop A - BK cancels by about the factor W / R in some direction. The values may not
# show that, but a gradient that passes through it does. Above this it gets extended precision.
MAX_WEIGHT_RATIO = 1e7
# A gradient can lose up to the square of that factor, so above this it is NaN. With one input,
# whose W cannot be ill-conditioned, the limit is higher.
MAX_EXTENDED_WEIGHT_RATIO = 1e16
MAX_EXTENDED_SCALAR_RATIO = 1e18
# A result that cancels exactly is noise in any precision. It counts as zero if that noise is below
# this share of the largest that the result has been.
NEGLIGIBLE_SHARE = 1e-24
