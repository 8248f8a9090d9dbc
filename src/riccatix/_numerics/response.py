"""Evaluates the gain of a system at one frequency for each member, with its slope and its error.

A discrete system is treated as a continuous one, by z = (1 + iw) / (1 - iw). With

                dynamics   descriptor   factor
    continuous  A          E            1
    discrete    A - E      A + E        1 - iw

the response is G = factor C (iw descriptor - dynamics)^-1 B + D in both cases.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._backends import Backend
from .._backends.trees import tree_map
from .._signatures import System
from .._typing import Array
from .compensated import as_precise_as, normalized, rounded
from .matrix import (
    identity_like,
    inverse,
    is_finite,
    masked,
    norm,
    per_member,
    ratio,
    working_eps,
)
from .scaling import balancing_scales, row_scales

# The cap on the corrections of a solve. Each gains what a solve in double precision has right.
MAX_CORRECTIONS = 8


class Reduced(NamedTuple):
    """A system in coordinates in which the descriptor is the identity.

    Its four matrices are arrays or `Twofold`s.
    """

    a: Array
    b: Array
    c: Array
    d: Array
    #: The sizes of the terms from which the entries of the first three were computed.
    a_terms: Array
    b_terms: Array
    c_terms: Array
    #: A state of the data is `to_states` x, and a left vector of the data is z `to_equations`.
    to_states: Array
    to_equations: Array


class Sample(NamedTuple):
    frequency: Array
    #: The largest singular value, the derivative of its logarithm, and its absolute error.
    gain: Array
    slope: Array
    error: Array
    #: The change of the gain for each unit by which all the poles move, at most.
    sensitivity: Array
    #: Complex rows, such that the gain's gradient in [A B; C D] is the real part of left' right.
    left: Array
    right: Array


def reduce_system(
    lib: Backend, system: System, discrete: bool, promote: Callable[[Array], Array]
) -> Reduced:
    """Divides by the descriptor, and balances. `promote` chooses the precision."""
    identity = lib.xp.broadcast_to(identity_like(lib, system.a), system.a.shape)
    a, b, c, d = map(promote, (system.a, system.b, system.c, system.d))
    found = Reduced(a, b, c, d, abs(system.a), abs(system.b), abs(system.c), identity, identity)
    if discrete or system.e is not None:
        e = promote(identity if system.e is None else system.e)
        dynamics, descriptor = (normalized(a - e), normalized(a + e)) if discrete else (a, e)
        rows = row_scales(lib, rounded(descriptor))
        inverted = inverse(lib, descriptor * rows) * rows.mT
        a, b = normalized(inverted @ dynamics), normalized(inverted @ b)
        spread = abs(rounded(inverted)) @ abs(rounded(descriptor))
        found = found._replace(a=a, b=b, to_equations=rounded(inverted))
        found = found._replace(a_terms=spread @ abs(rounded(a)), b_terms=spread @ abs(rounded(b)))
    return rescaled(found, balancing_scales(lib, abs(rounded(a))))


def rescaled(reduced: Reduced, states: Array) -> Reduced:
    """Applies a column of state scales, which are powers of two."""
    rows, columns = 1 / states, states.mT
    return reduced._replace(
        a=reduced.a * (rows * columns),
        b=reduced.b * rows,
        c=reduced.c * columns,
        a_terms=reduced.a_terms * (rows * columns),
        b_terms=reduced.b_terms * rows,
        c_terms=reduced.c_terms * columns,
        to_states=reduced.to_states * columns,
        to_equations=reduced.to_equations * rows,
    )


def sample_at(lib: Backend, reduced: Reduced, discrete: bool, frequency: Array) -> Sample:
    xp = lib.xp

    def in_complex(matrix: Array) -> Any:
        return tree_map(lambda part: lib.convert(part, "complex128"), matrix)

    # An infinite frequency is the limit in which the factor and the equation are divided by w.
    is_finite_frequency = xp.isfinite(frequency)
    weight = in_complex(per_member(xp.astype(is_finite_frequency, frequency.dtype)))
    point = 1j * in_complex(per_member(xp.where(is_finite_frequency, frequency, 1.0)))
    factor = weight - point if discrete else weight
    a, b, c, d = map(in_complex, (reduced.a, reduced.b, reduced.c, reduced.d))
    a = a * weight
    resolvent = lib.inverse(point * identity_like(lib, rounded(a)) - rounded(a))

    states, last_step = _solve(lib, a, point, resolvent, b)
    response = rounded(_times(lib, c @ states, factor) + d)
    is_usable = is_finite(lib, response)
    gain, w, v = lib.largest_singular_value(masked(lib, is_usable, response))
    gain = xp.where(is_usable, gain, xp.nan)

    x, sensed = rounded(states) @ v, as_precise_as(c, w) @ c
    a_turned, sensed_turned = tree_map(xp.matrix_transpose, (a, normalized(sensed)))
    z = rounded(_solve(lib, a_turned, point, resolvent.mT, sensed_turned)[0]).mT
    # The derivative of the resolvent is -i times its square, and that of 1 - iw is -i.
    slope = xp.imag(z @ x * factor + rounded(sensed) @ x if discrete else z @ x * factor)[..., 0, 0]
    slope = xp.where(is_finite_frequency & (gain > 0), ratio(lib, slope, gain), 0.0)

    # The errors are bounded for all inputs, since another may be the worst if values nearly tie.
    sizes = abs(rounded(states))
    of_states = abs(weight) * reduced.a_terms @ sizes + abs(point) * sizes + reduced.b_terms
    terms = abs(rounded(c) @ resolvent) @ of_states + reduced.c_terms @ sizes
    error = working_eps(lib, reduced.a) * norm(lib, terms) + norm(lib, rounded(c) @ last_step)
    size = abs(factor)[..., 0, 0]
    return Sample(
        frequency,
        gain,
        slope,
        error=size * error,
        sensitivity=size * (abs(z) @ abs(x))[..., 0, 0],
        left=xp.concat([factor * z @ in_complex(reduced.to_equations), w], axis=-1),
        right=xp.concat([factor * (in_complex(reduced.to_states) @ x).mT, v.mT], axis=-1),
    )


def _times(lib: Backend, matrix: Array, number: Array) -> Array:
    """A matrix times each member's number. A `Twofold` can do that only by a matrix product."""
    return matrix @ as_precise_as(matrix, number * identity_like(lib, rounded(matrix)))


def _solve(lib: Backend, a: Array, point: Array, resolvent: Array, b: Array) -> tuple[Array, Array]:
    """Solves (point - A) X = B by iterative refinement. Returns X, and its last correction."""

    def correct(fixed: tuple[Array, ...], state: tuple[Array, Array]) -> tuple[Any, Array]:
        (a, point, resolvent, b), (x, before) = fixed, state
        step = resolvent @ rounded(b + a @ x - _times(lib, x, point))
        size = norm(lib, step)
        goes_on = (size < norm(lib, before) / 2) & (size > tolerance * norm(lib, rounded(x)))
        return (normalized(x + as_precise_as(x, step)), step), ~goes_on

    # Three quarters of the digits are enough, and usually take one correction.
    tolerance, first = working_eps(lib, a) ** 0.75, resolvent @ rounded(b)
    start = normalized(as_precise_as(b, first) + as_precise_as(b, 0 * first)), first
    never = lib.xp.zeros_like(is_finite(lib, first))
    return lib.iterate(correct, (a, point, resolvent, b), start, MAX_CORRECTIONS, never)
