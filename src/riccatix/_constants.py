"""The numbers that Python and the C++ kernel share. In C++, STEADY_GROWTH is kSteadyGrowth.

`_kernel/headers.py` writes them into a C++ header.
"""

from typing import NamedTuple

DOUBLE_EPS, SINGLE_EPS = 2.0**-52, 2.0**-23

# --- The launchers.


class Head(NamedTuple):
    """The first fields of a kernel job. The size of each of the `AXES` follows them."""

    #: The operation's position in `IN_KERNEL`.
    kind: int
    flags: int
    #: The number of batch axes.
    rank: int
    #: The number of core axes of each operand, packed into two bits for each.
    cores: int
    #: The most rows or columns of a member's matrices.
    order: int
    #: About how many nanoseconds a member takes on a CPU.
    cost: int
    #: The scratch memory for one member: how many numbers, and in how many matrix rows. A CPU pads
    #: each row, so it needs both.
    workspace: int
    workspace_rows: int


#: The values of `riccatix.Status`, as plain integers, since CuPy rejects an IntEnum as an operand.
OK, INACCURATE, MARGINAL, NO_SOLUTION, SINGULAR, NOT_FINITE, NOT_CONVERGED = range(7)
# The most batch axes. A job holds a stride for each, and CUDA allows only 4 KB of arguments.
MAX_RANK = 16
# The most core axes of an operand: time, rows and columns.
MAX_CORE = 3
# The largest order that the kernel takes. Its `GeometricMean` has room for 4096 terms, and the
# Hamiltonian matrix has twice the order of its equation.
MAX_KERNEL_ORDER = 2048
# The largest order for extended precision, where the fallback needs only one Schur form.
MAX_EXTENDED_ORDER = 64
# The same for a Riccati equation, whose fallback is slower at any order. The limit comes from the
# memory, and from a product that keeps a strip of its factor on the stack.
MAX_EXTENDED_RICCATI = 512
# Stands for `Head.kind`, and for the summary, of a job that Python must do entirely.
PYTHON_ONLY = -1

# The bits of `Head.flags`. SINGLE and COMPLEX say how the arrays store their numbers; the kernel
# always computes with real numbers in double precision or more. REVERSED asks for the
# anti-stabilizing solution in continuous time.
DISCRETE, REFINE, SCALE, SINGLE, COMPLEX, REVERSED = (1 << bit for bit in range(6))
# Flags for a Lyapunov equation.
#   TRIES_SCHUR  use the Schur method for the members that need it
#   ONLY_SCHUR   use it for every member
#   STABLE       refuse an A that is not stable
#   GENERAL      take Q as it is, and not its symmetric part
TRIES_SCHUR, ONLY_SCHUR, STABLE, GENERAL = (1 << bit for bit in range(6, 10))
# ADJOINT: a derivative in reverse mode. HAS_MANY_INPUTS: a solve starts with the pass kManyInputs.
ADJOINT, HAS_MANY_INPUTS = 1 << 10, 1 << 11
# A recursion is too large for SIMD across members.
ALONG_ROWS = 1 << 12
# The filter forecasts the measurements at each step, and it smooths.
FORECASTS, SMOOTHS = 1 << 13, 1 << 14
# A recursion's operands have tangents, and its results are the changes along those.
TANGENTS = 1 << 15
# The modes of SG02CW: G is given whole, the quadratic term is added, the upper triangles are read,
# and A, E, Y and the loop stand for their adjoints.
GIVES_G, PLUS, UPPER, TRANSPOSED = (1 << bit for bit in range(16, 20))

# The bits of a job's summary, which say what happened to at least one member.
SOME_NOT_OK, SOME_UNSETTLED, SOME_EXTENDED, OUT_OF_MEMORY = (1 << bit for bit in range(4))
# A weight may be asymmetric, or a filter's variance negative, by more than rounding.
SOME_ASYMMETRIC, SOME_NEGATIVE = 1 << 4, 1 << 5
# A recursion's sweeps have left a member to its general path. Only the tests read this.
SOME_UNSWEPT = 1 << 6

# A weight is asymmetric if its relative asymmetry is above eps to this power. Rounding in a long
# chain of products leaves many eps, and a user's mistake leaves far more than this. The kernel's
# limits are a little lower, since it only tells Python to look.
ASYMMETRY_POWER = 2 / 3
DOUBLE_ASYMMETRY = 0.98 * DOUBLE_EPS**ASYMMETRY_POWER
SINGLE_ASYMMETRY = 0.98 * SINGLE_EPS**ASYMMETRY_POWER

# --- Newton's method, and the status that it ends with.

# The cap on Newton steps. Near a pole on the stability boundary, a step gains at most one bit.
MAX_STEPS = 100
# The poles count as steady if Smith's `growth` rises by less than this factor in a step. On the way
# to a solution with a pole on the boundary, it rises by at least 1.4.
STEADY_GROWTH = 1.2
# Below this relative step size, Newton's method converges quadratically if it converges at all.
SMALL_STEP = 0.01
# A step that is above this share of the one before is rounding noise, since even linear convergence
# is faster.
STALL_RATIO = 0.9
# Iterative refinement of a Lyapunov equation is given up if its steps shrink more slowly than this.
# It would need over fifty of them.
SLOWEST_REFINEMENT = 0.5
# Newton's method ends after this many stalled steps. An equation without a solution can show fewer
# before its closed loop turns unstable.
MAX_STALLS = 4
# The drift is how far a change of the gain moves the poles, relative to their distance from the
# boundary. Below this drift, the error bounds of a step hold for the next one too.
SAFE_DRIFT = 0.01
# A drift below 1/2 keeps the closed loop stable. This limit is lower because the drift is computed
# from Smith's `growth`, which is only an estimate.
PROVED_DRIFT = 0.1
# Rounding errors grow with about the square of `growth`. If `growth` is below this times
# 1/sqrt(eps), they cannot make a step small by chance.
QUIET_GROWTH = 0.1
# A step of at most this many times the goal ends the iteration. Rounding X alone causes about 1.
SETTLED_STEP = 2
# Where `growth` is larger, the previous step must also have been at most this many times the goal.
CONFIRMING_STEP = 4
# A pole is taken to approach the boundary once `growth` has risen in this many steps. Rounding
# errors make it rise less often.
MIN_APPROACHES = 6
# Rounding the data moves a double root by sqrt(eps). If a pole is that near to the boundary,
# Smith's series needs more than this times 1/sqrt(eps) terms.
MARGINAL_LENGTH = 0.125
# A relative residual of up to this many eps counts as rounding, at any order that fits in memory.
SOLVING_RESIDUAL = 1e3
# A bound on the rounding error of a residual, in units of eps times the size of its terms.
RESIDUAL_ROUNDING = 4
# The typical size of that rounding error, in the same units.
TYPICAL_ROUNDING = 0.0625
# X counts as zero if it is within this many times the effect of the residual's rounding errors.
ZERO_NOISE = 256
# Rounding the data moves a MARGINAL X by sqrt(eps). That is its error when boundary modes were
# deflated, and only a larger error calls for another attempt.
BOUNDARY_ERROR = 1.4901161193847656e-8
# Any other solution is tried again if its estimated error is above this many eps.
LAST_DIGITS = 8
# Above MAX_EXTENDED_ORDER, a solution that is OK with at most this error stands. Its last three
# digits would take ten times as long as a Schur method.
GOOD_LARGE_ERROR = 1e-12
# OK promises the gain to sqrt(eps), so its estimated error must be below this share of that.
GAIN_SHARE = 0.25
# The largest share of the gain's error that may survive a step. With more, a small step would not
# show that the gain has converged.
MAX_CONTRACTION = 0.1
# The cap on steps that are taken for the gain alone. At MAX_CONTRACTION they reach its goal.
MAX_GAIN_STEPS = 10
# The gate allows a relative residual of this many times the estimated error of X.
RESIDUAL_SLACK = 100
# A relative residual above this many sqrt(eps) is accepted only if rounding X explains it.
LARGE_RESIDUAL = 10
# A result with a larger error estimate, of X or of the gain, is dropped. X may then have no right
# digit, or be the cost of another gain, and there may be no solution at all.
MAX_USEFUL_ERROR = 0.01

# --- Scaling, doubling and Smith's iteration.

# Squaring or doubling stops this many steps short of the number of bits in a significand. After
# more, rounding errors could make an unstable power decay.
SPARE_SQUARINGS = 4
# Extended precision gets only this many more, since a pole within eps of the boundary counts as
# lying on it.
EXTENDED_SQUARINGS = 8
# Regularizing adds a relative weight of eps to this power. That is large enough to survive
# rounding, and small enough for two Newton steps to undo. The kernel takes its first three digits.
REGULARIZATION_POWER = 3 / 8
REGULARIZATION = float(f"{DOUBLE_EPS**REGULARIZATION_POWER:.2e}")
# The cap on balancing sweeps. A scale spreads along a chain of states by about one state a sweep.
MAX_SWEEPS = 256
# The states are scaled again if the diagonal entries of a first X differ by more than this factor.
UNEVEN_DIAGONAL = 1e6
# The Cayley shift is this factor times the geometric mean of the eigenvalues' moduli. In the
# simplest equations that mean is itself an eigenvalue of A, which the shift must avoid.
SHIFT_FACTOR = 1.13
# A power of the closed loop counts as decayed once its squared norm is below this.
DECAYED = 1e-3
# Rounding moves an eigenvalue by up to this many eps times the norm of the powers.
POWER_ROUNDING = 16

# --- Poles, derivatives and the evidence for a refusal.

# A matrix counts as singular if changing each entry by this many eps could make its determinant
# zero.
SINGULARITY_MARGIN = 16
# QR can be trusted on an eigenvalue's side if its distance from the boundary is this many eps times
# the matrix's norm.
PLAIN_MARGIN = 256
# An error is estimated by a trial: the same computation again, with each entry moved by about this
# many times its likely error.
TRIAL_CHANGE = 4
# The difference from a trial is multiplied by this, since one trial can understate the error.
TRIAL_SLACK = 16
# Poles are tried again above this estimated error. It is a tenth of the 1e-6 that OK promises.
POLE_TOLERANCE = 1e-7
# In discrete time, errors are relative to at least this modulus, since a deadbeat loop's poles are
# all zero.
LEAST_RADIUS = 1e-3
# A derivative is tried again with more digits if its relative error is above this goal. In double
# precision that is sqrt(eps), as for an OK.
DERIVATIVE_GOAL = 1.5e-8
SINGLE_DERIVATIVE_GOAL = 1e-6
# A derivative whose error stays above this is returned as NaN. Five digits are enough for an
# optimizer.
DERIVATIVE_LIMIT = 1e-5
# A pole is told from its neighbours if they are this many times further away than its error.
POLE_SEPARATION = 16
# Rounding splits a repeated pole. Poles count as its copies if they are nearer than this, relative
# to their size, or than this many eps of their dtype.
COPY_GAP = 1e-9
COPY_ROUNDINGS = 2
# In discrete time, rounding splits even the poles near 0 or 1 by up to about this much.
LEAST_COPY_GAP = 2e-14
# Copies count as defective if the angle between their eigenvectors is below the inverse of this.
MAX_COPY_SKEW = 1e4
# Evidence against a solution is trusted only for scaled matrices within this factor of 1. Beyond
# it, products of a few entries overflow or underflow.
MAX_RANGE = 1e100
# Behind fast lags, a mode can look uncontrollable in norm although no rounding of the entries makes
# it so. So its left vector must also cancel to CANCELLED_SHARE of the terms in each column of [A -
# zI, B]. Entries of that vector below NOISE_SHARE of its norm may be taken as zero.
CANCELLED_SHARE = 1e-4
NOISE_SHARE = 1e-10
# Two computed eigenvalues count as mirror images if they are so to this many eps of the matrix.
CANCELLING = 16
# Counting the signs of a Hermitian matrix's eigenvalues moves them by up to this many eps of its
# norm, for each of its rows.
INERTIA_ROUNDING = 2
# The number of balancing sweeps for the matrix of Popov's test. Its data are balanced already.
POPOV_SWEEPS = 6
# The cap on the boundary points that Popov's test examines. The second point usually decides.
MAX_POPOV_POINTS = 16

# --- Sampling.

# With |A h| below SERIES_STEP, SERIES_TERMS terms of the series leave a relative error under eps.
SERIES_STEP = 0.15
SERIES_TERMS = 10
# In a chain of k integrators, the series of some entries starts only at its kth term. So the step
# is shortened as if each state added 1 to |A dt|, and the doublings then supply those late terms.
# Chains longer than this have negligible entries.
LONGEST_CHAIN = 16
# The cap on doublings of the step. More would mean that |A dt| is above 1e18, even with A balanced.
MAX_DOUBLINGS = 64
# While a diagonal entry of the exponential is above this, it is stored minus 1, which keeps the
# digits of a slow mode beside a fast one. Below this it is stored as it is, which keeps the digits
# of a mode that has decayed.
NEAR_ONE = 0.5

# --- The H-infinity norm.

# The search starts at the frequencies of the least damped poles. It tries this many, and one more
# for each STATES_PER_RESONANCE, which costs a small share of the check that a miss would repeat.
FEWEST_RESONANCES = 3
STATES_PER_RESONANCE = 6
# A well damped pole is tried at this share of its modulus. A filter may have a zero at the modulus.
CORNER_SHARE = 0.87
# The cap on the steps of a climb. Six are usual, and each can double or halve the frequency.
MAX_CLIMBING_STEPS = 100
# A climb's first step is at least this share of the distance to the nearest pole, so that rounding
# does not spoil the secant that follows.
LEAST_FIRST_STEP = 1e-3
# A climb stops once it expects a smaller relative rise than this. The frequency, and so the
# gradient, then has half the digits.
LEAST_RISE = 1e-17
# Two gains count as equal within this, so that a peak at 0 or infinity is reported exactly there.
TIED_GAIN = 16 * DOUBLE_EPS
# A frequency is near 0 or infinity if it is this many times below or above all the poles.
END_RATIO = 4
# The check looks for gains that exceed the best by this share. With much less, rounding errors
# would make it fail on a flat gain, such as a Butterworth filter's.
LEVEL_MARGIN = 1e-9
# Only on a flat gain can a peak hide below that level. The error includes this share of the margin.
HIDDEN_SHARE = 1 / 32
# The cap on the checks. Each but the last finds a higher peak, and two are nearly always enough.
MAX_LEVELS = 12
# Two eigenvalues of the Hamiltonian are a pair, which needs only one climb, if they are mirror
# images to this share of their real part.
PAIRED_SHARE = 1 / 16
# One is near the axis if its real part is below this share of the distance to the nearest pole. Any
# ordinary peak within 1% of the level has such eigenvalues.
NEAR_SHARE = 1 / 8
# The polynomial of those eigenvalues is real on the axis. They are in doubt if its phase is above
# this beside one of them or a pole. That shows a whole cluster to be wrong, even if it is nearly
# symmetric.
MAX_PHASE = 1e-3
# If the eigenvalues are in doubt, the check can only fail or find a higher peak. Climbing from more
# than this many of them is then a waste.
MAX_DOUBTFUL_CLIMBS = 4
# A peak counts as flat if no eigenvalue is within this share of that distance.
FLAT_SHARE = 1 / 64
# The error allows for this many times the measured effect of rounding, since it varies with the
# frequency.
DISCREPANCY_SLACK = 4
# The kernel tries a norm again in extended precision if its relative error is above this goal.
PEAK_GOAL = 4e-9
SINGLE_PEAK_GOAL = 1e-6

# --- The recursions.

# An estimate of the rounding errors is multiplied by this, since a few probes can understate them.
RECURSION_SLACK = 64
# A recursion's trial moves K and k this many times as far as W. They are inversely proportional
# to W, so moves of one size could cancel.
GAIN_TRIAL_FACTOR = 3
# Two shares of the model's least weight, from which the floors of the results are made. The results
# with the tiny share have no reason to vanish in an ordinary model, so their floors stay out of the
# way. docs/accuracy.md has the table.
SMALL_FLOOR = 1e-3
TINY_FLOOR = 1e-8
# With a larger relative error of W than this, the results seldom pass their checks. So double
# precision gives up at once, and does not run the remaining steps in vain.
MAX_DOUBLE_WEIGHT_ERROR = 1e-3
# A W that cannot be told from a singular matrix counts as singular if its error is below this share
# of the model's weights. Extended precision achieves that for an X up to 1e16 times the weights.
NEGLIGIBLE_WEIGHT_ERROR = 1e-12
# The smoother splits off a prior variance that is above this many times the model's noise level.
# Without that, its errors would grow with the square of this ratio.
CAPPED_VARIANCE = 100
# A variance counts as negative below minus this share of the norm of Q or of its covariance. That
# is far more than rounding the arguments to single precision explains.
NEGATIVE_VARIANCE = 1e-3
