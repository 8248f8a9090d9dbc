"""The doubling loops that users write for themselves, for NumPy and JAX. They check nothing."""

# The steps shrink quadratically, so the one after this would be lost in rounding.
TOLERANCE = 1e-10
MAX_STEPS = 50


def python_loop(going, step, state):
    while going(state):
        state = step(state)
    return state


def _until_settled(xp, loop, advance, x, *rest):
    def step(state):
        count, _, x, *rest = state
        change, *rest = advance(x, *rest)
        x = x + change
        sizes = (xp.einsum("...ij,...ij->...", m, m) for m in (change, x))
        return count + 1, xp.max(xp.divide(*sizes)), x, *rest

    def going(state):
        return (state[0] < MAX_STEPS) & (state[1] > TOLERANCE**2)

    return loop(going, step, (0, 1.0, x, *rest))[2]


def _doubling(xp, loop, a, g, h):
    n = a.shape[-1]

    def advance(h, a, g):
        both = xp.linalg.solve(xp.eye(n) + g @ h, xp.concatenate([a, g], axis=-1))
        by_a, by_g = both[..., :n], both[..., n:]
        return a.mT @ (h @ by_a), a @ by_a, g + a @ by_g @ a.mT

    return _until_settled(xp, loop, advance, h, a, g)


def dare(xp, loop, a, b, q, r):
    return _doubling(xp, loop, a, b @ xp.linalg.solve(r, b.mT), q)


def care(xp, loop, a, b, q, r, shift=3.0):
    """The shift suits the workload's poles, which a user would know."""
    one, g = xp.eye(a.shape[-1]), b @ xp.linalg.solve(r, b.mT)
    shifted = a - shift * one
    resolvent = xp.linalg.inv(shifted)
    seen = q @ resolvent
    w = 2 * shift * xp.linalg.inv(shifted.mT + seen @ g)
    return _doubling(xp, loop, one + w.mT, resolvent @ g @ w, w @ seen)


def dlyap(xp, loop, a, q):
    return _until_settled(xp, loop, lambda x, a: (a @ x @ a.mT, a @ a), q, a)


def lyap(xp, loop, a, q, shift=1.0):
    one = xp.eye(a.shape[-1])
    resolvent = xp.linalg.inv(a - shift * one)
    return dlyap(xp, loop, one + 2 * shift * resolvent, 2 * shift * resolvent @ q @ resolvent.mT)
