"""The fallback for the H-infinity norm: the same search, in better coordinates and more digits.

The system is moved to the coordinates of its Schur form, in extended precision. There, rounding its
entries does little harm, even if it was given in companion form. So the check's eigenvalues can
still be found in double precision.
"""

import numpy as np

from .._backends import HOST, Backend
from .._backends.trees import tree_map
from .._constants import DOUBLE_EPS, NO_SOLUTION, NOT_CONVERGED, PLAIN_MARGIN
from .._equation import Equation
from .._numerics.compensated import normalized, rounded, twofold
from .._numerics.matrix import block, choose, identity_like, inverse, is_finite, masked, norm
from .._numerics.peak_gain import Check, by_hamiltonian, find_peak_gain
from .._numerics.peak_outcome import conclude, poles_of, written_out
from .._numerics.response import Reduced, reduce_system, rescaled
from .._numerics.scaling import balancing_scales
from .._signatures import Peak, System
from .._typing import Array
from .bartels_stewart import solve_or_nan
from .zero_system import is_zero_system

# A higher level is easier to check. The first of these still gives half the digits. The second
# gives an INACCURATE norm, which is better than none.
WIDE_MARGIN = 1e-8
LAST_MARGIN = 1e-4
# Below this share of the largest, an eigenvalue of the Gramian is mostly rounding error.
LEAST_REACH = 1e-15


def peak_gain_by_schur(given: System, discrete: bool, is_refused: Array) -> Peak:
    """For a flat batch of finite systems, whose E is regular.

    `is_refused` is the Lyapunov solver's verdict on A. It counts unless A is plainly stable here.
    """
    system = written_out(HOST, given)
    reduced = reduce_system(HOST, system, discrete, lambda m: twofold(m, np.zeros_like(m)))
    reduced = _in_schur_coordinates(reduced)
    poles = poles_of(HOST, reduced)
    least_margin = PLAIN_MARGIN * DOUBLE_EPS * norm(HOST, rounded(reduced.a))
    is_not_stable = is_refused & ~(poles.real.max(axis=-1) < -least_margin)
    is_stable = (poles.real < 0).all(axis=-1) & ~is_not_stable
    is_zero = is_zero_system(system)
    reduced = reduced._replace(
        b=reduced.b * ~is_zero[:, None, None], b_terms=masked(HOST, ~is_zero, reduced.b_terms)
    )

    best, error = find_peak_gain(HOST, reduced, poles, discrete, is_stable, Check(by_hamiltonian))
    for is_by_gramian, check in (
        (False, Check(_by_pencil, WIDE_MARGIN)),
        (True, Check(by_hamiltonian, WIDE_MARGIN)),
        (True, Check(_by_pencil, WIDE_MARGIN)),
        (False, Check(_by_pencil, LAST_MARGIN)),
    ):
        if (is_left := is_stable & (error > check.margin)).any():
            moved = _in_gramian_coordinates(reduced) if is_by_gramian else reduced
            again = find_peak_gain(HOST, moved, poles, discrete, is_left, check)
            best, error = choose(HOST, again[1] < error, again, (best, error))
    status = np.where(is_not_stable, NO_SOLUTION, NOT_CONVERGED).astype(np.int32)
    return conclude(HOST, best, error, status, discrete, HOST.dtype_name(given.a))


def _in_schur_coordinates(reduced: Reduced) -> Reduced:
    from scipy.linalg import schur

    usable = masked(HOST, is_finite(HOST, rounded(reduced.a)), rounded(reduced.a))
    return _in_coordinates(reduced, np.stack([schur(matrix)[1] for matrix in usable]))


def _in_gramian_coordinates(reduced: Reduced) -> Reduced:
    """Makes the controllability Gramian the identity, as far as double precision knows it.

    In the difference of two systems that nearly cancel, C then becomes as small as the response.
    """
    a, b = rounded(reduced.a), rounded(reduced.b)
    gramian = solve_or_nan(Equation(discrete=False, a=a.mT, q=b @ b.mT))
    sizes, axes = np.linalg.eigh(masked(HOST, is_finite(HOST, gramian), gramian))
    sizes = np.maximum(sizes, LEAST_REACH * sizes[..., -1:])
    return _in_coordinates(reduced, axes * np.sqrt(sizes)[..., None, :])


def _in_coordinates(reduced: Reduced, basis: Array) -> Reduced:
    inverted = inverse(HOST, twofold(basis, np.zeros_like(basis)))
    left, right = abs(rounded(inverted)), abs(basis)
    found = reduced._replace(
        a=normalized(inverted @ normalized(reduced.a @ twofold(basis))),
        b=normalized(inverted @ reduced.b),
        c=normalized(reduced.c @ twofold(basis)),
        a_terms=left @ reduced.a_terms @ right,
        b_terms=left @ reduced.b_terms,
        c_terms=reduced.c_terms @ right,
        to_states=reduced.to_states @ basis,
        to_equations=rounded(inverted) @ reduced.to_equations,
    )
    return rescaled(found, balancing_scales(HOST, abs(rounded(found.a))))


def _by_pencil(_: Backend, system: System) -> tuple[Array, Array]:
    """The Hamiltonian's eigenvalues by QZ, with no inverse of I - D'D.

    That inverse is huge if the norm of D is near the peak, as it is for a sensitivity function.
    """
    from scipy.linalg import eigvals

    is_usable = is_finite(HOST, *system)
    a, b, c, d, _e = tree_map(lambda m: masked(HOST, is_usable, m), system)
    states = balancing_scales(HOST, abs(a), abs(b) @ abs(b).mT, abs(c).mT @ abs(c))
    a, b, c = a * (states.mT / states), b / states, c * states.mT
    # QZ's errors are relative to the whole pencil, so A gets the size of the identity blocks.
    unit = np.where(is_usable, norm(HOST, a), 1)[:, None, None]
    a, b, c = a / unit, b / unit**0.5, c / unit**0.5
    inputs, outputs = (np.ones_like(unit) * identity_like(HOST, m) for m in (b, c.mT))
    pencil = block(
        HOST,
        [
            [a, 0 * a, b, 0 * c.mT],
            [0 * a, -a.mT, 0 * b, -c.mT],
            [c, 0 * c, d, -outputs],
            [0 * b.mT, b.mT, -inputs, d.mT],
        ],
    )
    # The rows that are orthogonal to the last columns leave a pencil of the finite eigenvalues.
    order = 2 * a.shape[-1]
    rows = np.linalg.qr(pencil[..., order:], mode="complete").Q[..., -order:].mT
    pairs = zip(rows @ pencil[..., :order], rows[..., :order], strict=True)
    values = np.stack([eigvals(*pair) for pair in pairs]) * unit[..., 0]
    return values, np.where(is_usable, norm(HOST, pencil) * unit[:, 0, 0], np.nan)
