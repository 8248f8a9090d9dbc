"""Finds out why one equation got its status, and says so in the user's terms."""

import math
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from .._backends import HOST, backend_of
from .._equation import MATRIX_NAMES, Equation
from .._input.conversion import as_array
from .._numerics.gate import powers_decay
from .._numerics.matrix import epsilon, expand, is_finite, is_singular, norm, widened
from .._numerics.scaling import Scaled, descriptor_inverse, scale
from .._qz.cancellation import nearest_cancellation
from .._qz.evidence import MISSED_MODE, is_indefinite
from .._qz.modes import EPS, MAX_SUSPECTS, NEAR_BOUNDARY, Mode, least_reached, unseen_modes
from .._qz.subspace import deflating_subspace, stability_margin, x_from_basis
from .._status import Status
from .._typing import Array
from .wording import Wording

# A state is named if a mode's share in it is at least this much of the largest share.
NOTABLE_SHARE = 0.1
# Eigenvalues are printed to four digits, so a product or a sum of two is off by up to this.
PRINTED_ERROR = 3e-4


class Symptoms(NamedTuple):
    """What is known about the member that is to be explained."""

    #: The equation, as a NumPy batch of one. It has no weights if the solution did not keep them.
    member: Equation
    gain: Array | None
    stabilizing: bool
    error: float
    used_qz: bool
    refined: bool
    wording: Wording

    @property
    def eps(self) -> float:
        return epsilon(HOST, self.member.a)

    @property
    def boundary(self) -> str:
        return "the unit circle" if self.member.discrete else "the imaginary axis"


def explain(status: Status, symptoms: Symptoms) -> str:
    """Returns the cause of the status, and what the user can try."""
    if status == Status.INACCURATE:
        return _inaccurate(symptoms)
    if not symptoms.member.has_weights:
        return "the weights were not kept with this solution. Solve again to learn the cause."
    if status == Status.NOT_FINITE:
        return f"there is NaN or infinity in {_not_finite(symptoms)}. Check how it was built."
    with HOST.computing():
        equation = expand(HOST, widened(HOST, symptoms.member))
        if status == Status.SINGULAR and _is_singular(equation.e, symptoms.eps):
            return (
                f"{symptoms.wording.symbol('e')} is singular. Eliminate the algebraic states first."
            )
        scaled = scale(HOST, equation)
        if symptoms.member.is_linear:
            return _lyapunov(status, scaled, symptoms)
        if status == Status.SINGULAR:
            return _singular(symptoms)
        if status == Status.MARGINAL:
            return _marginal(scaled, symptoms) + _digits(symptoms)
        value, vector, distance = least_reached(scaled.reduced, symptoms.stabilizing, MAX_SUSPECTS)
        if distance.item() <= MISSED_MODE * (EPS if symptoms.used_qz else symptoms.eps):
            return _missed(Mode(complex(value.item()), vector.T), scaled, symptoms)
        if status == Status.NO_SOLUTION:
            return _no_solution(scaled.equation, symptoms)
        cause = _not_converged(scaled, symptoms)
        if is_indefinite(equation.q[0]) and not _is_game(equation):
            return f"{cause} There may be no solution: {_indefinite(symptoms.wording.symbol('q'))}"
        return cause


def _not_finite(symptoms: Symptoms) -> str:
    pairs = zip(MATRIX_NAMES, symptoms.member.matrices, strict=True)
    names = [
        symptoms.wording.arguments[k]
        for k, m in pairs
        if m is not None and not np.isfinite(m).all()
    ]
    # Name the caller's own arguments where possible. An estimator's Q and S are products of those,
    # and integrators extend A.
    arrays = {
        k: as_array(k, m) for k, m in (symptoms.wording.sources or {}).items() if m is not None
    }
    given = [k for k, m in arrays.items() if not np.isfinite(backend_of(m).to_host(m)).all()]
    return " and ".join(given if 0 < len(given) <= len(names) else names)


def _inaccurate(symptoms: Symptoms) -> str:
    remedies = ["float64"] * (symptoms.eps > EPS) + ["refine=True"] * (not symptoms.refined)
    advice = f"Use {' and '.join(remedies)}, or" if remedies else "Use"
    advice += " a better conditioned realization."
    if symptoms.error <= symptoms.eps**0.5 and _gain_stabilizes(symptoms):
        head = (
            f"x is right to about {symptoms.error:.0e} and the gain stabilizes, but the gain may "
            "have fewer than half its digits"
        )
        if symptoms.member.inputs == 1:
            return f"{head}. {advice}"
        r, overlapping = (
            symptoms.wording.symbol("r"),
            "sensors" if symptoms.wording.is_filter else "inputs",
        )
        return (
            f"{head}, as when {overlapping} overlap and {r} is tiny. "
            f"Raise {r}, or merge those {overlapping}. Or else u{advice[1:]}"
        )
    if symptoms.error <= symptoms.eps**0.5:
        return (
            f"x is right to about {symptoms.error:.0e}, but the gain, once rounded, could not be "
            f"shown to stabilize: the closed loop is too sensitive to it. {advice}"
        )
    if not symptoms.refined:
        return (
            "the relative error of x or of the gain is above the square root of eps, or the "
            f"rounded gain could not be shown to stabilize. {advice}"
        )
    return (
        f"the relative error of x is about {symptoms.error:.0e}, because the equation is "
        f"ill-conditioned or x is near the end of the floating-point range. {advice}"
    )


def _gain_stabilizes(symptoms: Symptoms) -> bool:
    if symptoms.gain is None or not symptoms.member.has_weights:
        return False
    with HOST.computing():
        scaled = scale(HOST, expand(HOST, widened(HOST, symptoms.member)))
        k = scaled.scaled_gain(widened(HOST, symptoms.gain))
        return bool(powers_decay(HOST, scaled, k, symptoms.stabilizing).item())


def _is_singular(e: Array | None, eps: float) -> bool:
    return e is not None and bool(is_singular(HOST, e, descriptor_inverse(HOST, e), eps).item())


def _lyapunov(status: Status, scaled: Scaled, symptoms: Symptoms) -> str:
    if status == Status.NO_SOLUTION:
        return _not_stable(scaled, symptoms)
    if not is_finite(HOST, scaled.reduced.a).item():
        return _unverified(symptoms)
    values, discrete = HOST.eigenvalues(scaled.reduced.a), symptoms.member.discrete
    if status == Status.SINGULAR:
        pair = nearest_cancellation(
            scaled.equation, values, norm(HOST, scaled.reduced.a), is_singular=True
        )
        # The equation is kept with the adjoints of the caller's A and E.
        first, second = (z.item().conjugate() for z in (pair.first, pair.second))
        return _cancelling(first, second, values, symptoms)
    values = values.conj()
    worst = values.flat[np.argmin(stability_margin(values, 1.0, discrete))]
    if not symptoms.used_qz and stability_margin(worst, 1.0, discrete) <= 0:
        return (
            f"doubling needs a stable A, but {_number(worst, values)} is an eigenvalue. "
            "Try method='auto', which adds the Schur method."
        )
    return _unverified(symptoms)


def _not_stable(scaled: Scaled, symptoms: Symptoms) -> str:
    # The equation is kept with the adjoints of the caller's A and E.
    values, vectors = np.linalg.eig(scaled.reduced.a[0].conj().T)
    margins = stability_margin(values, 1.0, symptoms.member.discrete)
    worst, size = np.argmin(margins), 1 if symptoms.member.discrete else abs(values).max()
    what = f"unstable mode at {_number(values[worst], values)}"
    if margins[worst] >= -NEAR_BOUNDARY * size:
        what = f"mode at {_number(values[worst], values)} on {symptoms.boundary}"
    vector = vectors[:, [worst]]
    vector = vector if scaled.e_inverse is None else scaled.e_inverse[0].conj().T @ vector
    return (
        f"A is not stable: the {what} lives mostly in {_states(vector)}. "
        "There is no covariance or Gramian; stable=False solves the equation as it stands."
    )


def _cancelling(first: complex, second: complex, values: Array, symptoms: Symptoms) -> str:
    shown = [_number(value, values) for value in (first, second)]
    # Test the printed values, so that the message never calls two numbers mirror images that
    # visibly are not.
    left, right = complex(shown[0]), complex(shown[1]).conjugate()
    gap = abs(left * right - 1) if symptoms.member.discrete else abs(left + right)
    is_one = shown[0] == shown[1]
    if gap <= PRINTED_ERROR * (1 if symptoms.member.discrete else abs(left)):
        cause = (
            f"the eigenvalues {shown[0]} and {shown[1]} are mirror images in {symptoms.boundary}"
        )
        cause = f"the eigenvalue {shown[0]} lies on {symptoms.boundary}" if is_one else cause
        return f"{cause}, so the solution is not unique. Take such modes out of the model."
    cause = (
        f"make the eigenvalues near {shown[0]} and {shown[1]} mirror images in {symptoms.boundary}"
    )
    cause = f"move the eigenvalue near {shown[0]} onto {symptoms.boundary}" if is_one else cause
    return (
        f"rounding the entries could {cause}, because this realization is ill-conditioned. "
        "Use a balanced or a modal one, or take that mode out if it belongs there."
    )


def _singular(symptoms: Symptoms) -> str:
    r = symptoms.wording.symbol("r")
    if symptoms.wording.is_filter and symptoms.member.discrete:
        return (
            f"the covariance of the innovations, {r} + CPC', is singular: some sensor repeats the "
            f"others with no noise. Remove that sensor, or give it noise in {r}."
        )
    if symptoms.member.discrete:
        return (
            f"the extended pencil is singular, so {r} + B'XB is too: some input has no effect on "
            f"the cost. Remove that input, or give it a weight in {r}."
        )
    remedy = "sensor some noise" if symptoms.wording.is_filter else "input a weight"
    return f"{r} is singular, and continuous time needs its inverse. Give every {remedy}."


def _marginal(scaled: Scaled, symptoms: Symptoms) -> str:
    modes = unseen_modes(scaled.reduced.map(itemgetter(0)), symptoms.stabilizing, symptoms.eps)[1]
    q = symptoms.wording.symbol("q")
    if not modes:
        advice = f"A little more {'noise' if symptoms.wording.is_filter else 'weight'} in {q}"
        advice = "A larger gamma" if _is_game(scaled.equation) else advice
        return (
            "x solves the equation, but leaves closed-loop poles on the stability boundary. "
            f"{advice} moves them inside."
        )
    values = " and ".join(dict.fromkeys(_number(mode.value) for mode in modes))
    states = _states(np.hstack([m.vectors for m in modes]))
    place = f"on the stability boundary, which lives mostly in {states}"
    if symptoms.wording.is_filter:
        return (
            f"no process noise drives the mode at {values} {place}. The filter never corrects it; "
            f"give it some noise through G and {q} if it should."
        )
    return (
        f"{q} does not see the mode at {values} {place}. The gain leaves it there; "
        f"weight it in {q} if it should decay."
    )


def _digits(symptoms: Symptoms) -> str:
    """A sentence on the accuracy of a MARGINAL X, if it has fewer than half its digits."""
    if not symptoms.error > 10 ** -int(-math.log10(symptoms.eps) / 2):
        return ""
    digits = int(-math.log10(min(symptoms.error, 1)))
    return f" x is right to only about {digits} digit{'s' * (digits != 1)}."


def _missed(mode: Mode, scaled: Scaled, symptoms: Symptoms) -> str:
    """The message for a mode that the inputs cannot reach, or that the sensors cannot see."""
    equation, wording = scaled.equation, symptoms.wording
    size = 1.0 if equation.discrete else norm(HOST, scaled.reduced.a).item()
    value = _number(mode.value.conjugate() if wording.is_filter else mode.value, np.array(size))
    what = f"{'unstable' if symptoms.stabilizing else 'stable'} mode at {value}"
    if abs(stability_margin(mode.value, 1.0, equation.discrete)) <= NEAR_BOUNDARY * size:
        what = f"mode at {value} on {symptoms.boundary}"
    if wording.is_filter:
        return (
            f"the {what} is not seen by the sensors in {wording.symbol('b')}, and lives mostly in "
            f"{_states(mode.vectors)}. Add a sensor that observes it, or take it out of the model."
        )
    if wording.integrators and (cause := _integrators(mode, equation, size, wording)):
        return cause
    advice = "Add an input that acts on it, or take it out of the model."
    if not equation.actuation.any():
        advice = "No input acts at all, so A itself must have no such mode."
    return (
        f"the {what} cannot be reached by the inputs, and lives mostly in "
        f"{_states(mode.vectors)}. {advice}"
    )


def _integrators(mode: Mode, equation: Equation, size: float, wording: Wording) -> str | None:
    """The cause, if it lies in the integral action and not in the plant."""
    count, inputs = wording.integrators, equation.inputs
    if count > inputs:
        return (
            f"integral_action adds {count} integrators, but there {'is' if inputs == 1 else 'are'} "
            f"only {inputs} input{'s' * (inputs != 1)}, and each integrator needs one of its own. "
            "Integrate fewer outputs, or add inputs."
        )
    at_rest = abs(mode.value - equation.discrete) <= NEAR_BOUNDARY * size
    if at_rest and abs(mode.vectors[-count:]).max() > NEAR_BOUNDARY:
        return (
            "the integrators of integral_action cannot all be driven: in steady state the inputs "
            "do not move those outputs independently, as when the plant has a zero at "
            f"{int(equation.discrete)}. Integrate other outputs."
        )
    return None


def _no_solution(equation: Equation, symptoms: Symptoms) -> str:
    kind = "stabilizing" if symptoms.stabilizing else "anti-stabilizing"
    head = f"there is no {kind} solution: the pencil has eigenvalues on {symptoms.boundary}"
    q, r, s = map(symptoms.wording.symbol, "qrs")
    if equation.discrete and not symptoms.stabilizing:
        head += ", or at zero and infinity"
    weight = r if equation.g is None else symptoms.wording.symbol("g")
    if _is_game(equation):
        return f"{head}. {weight} is indefinite, as in an H-infinity design: raise gamma."
    if is_indefinite(equation.given_weight[0]):
        return (
            f"{head}. {weight} is negative, as in a test of passivity or of a norm: the "
            "plant is not passive, or its norm is above gamma."
        )
    if is_indefinite(equation.q[0]):
        return f"{head}. {_indefinite(q)}"
    if equation.s is not None and is_indefinite(
        np.block(
            [[equation.q[0], equation.s[0]], [equation.s[0].conj().T, equation.input_weight[0]]]
        )
    ):
        return (
            f"{head}. The cross term {s} is too large beside {q} and {r}: "
            "together they are indefinite."
        )
    if symptoms.wording.is_filter:
        return f"{head}. Some mode there gets no process noise; give it some through G and {q}."
    return f"{head}. Some mode there costs nothing; weight it in {q}."


def _indefinite(q: str) -> str:
    return (
        f"{q} is not positive semidefinite; make it so, or in an H-infinity design raise gamma. "
        f"With very cheap inputs, rounding C'C is enough: add a little to the diagonal of {q}."
    )


def _not_converged(scaled: Scaled, symptoms: Symptoms) -> str:
    if not symptoms.used_qz:
        return "doubling found no verified solution. Try method='auto', which adds QZ."
    subspace = deflating_subspace(scaled.equation, symptoms.stabilizing)
    x = x_from_basis(scaled.equation, subspace.basis)
    limit = np.finfo(symptoms.member.a.dtype).max
    fits = norm(HOST, x) < EPS**-0.75 and abs(scaled.original_x(x)).max() < limit
    if subspace.gap.item() > 0 and not fits:
        remedy = "Use float64" if symptoms.eps > EPS else "Use other units"
        actuators = "sensors" if symptoms.wording.is_filter else "inputs"
        remedy = "Move gamma away from its optimum" if _is_game(scaled.equation) else remedy
        return (
            "X is too large for this precision: some unstable modes are barely within reach "
            f"of the {actuators}, or the data are extreme. "
            f"{remedy}, more {actuators} or a smaller model."
        )
    return _unverified(symptoms)


def _unverified(symptoms: Symptoms) -> str:
    remedies = "float64, or " * (symptoms.eps > EPS) + "method='auto', or " * (not symptoms.used_qz)
    return (
        "no solution could be verified; it may be too ill-conditioned, or out of the "
        f"floating-point range. Try {remedies}other units or states."
    )


def _is_game(equation: Equation) -> bool:
    """Whether R or G has eigenvalues of both signs, as in an H-infinity design."""
    weight = equation.given_weight[0]
    return bool(is_indefinite(weight) & is_indefinite(-weight))


def _number(value: complex, beside: Array | None = None) -> str:
    """Formats an eigenvalue. A part that is only rounding noise is left out.

    The noise is judged relative to the value itself, and to the values `beside` it.
    """
    noise = max(NEAR_BOUNDARY * abs(value), 0 if beside is None else 1e3 * EPS * abs(beside).max())
    real, imaginary = (0.0 if abs(p) < noise else p for p in (value.real, value.imag))
    return f"{real:.4g}{imaginary:+.4g}j" if imaginary else f"{real:.4g}"


def _states(vectors: Array) -> str:
    """Names the states in which these vectors mostly lie."""
    share = np.nan_to_num(abs(vectors) ** 2).sum(axis=1)
    leading = sorted(i for i in np.argsort(-share)[:8] if share[i] >= NOTABLE_SHARE * share.max())
    *others, last = map(str, leading)
    listed = f"states {', '.join(others)} and {last}" if others else f"state {last}"
    return f"{listed} (counting from 0)"
