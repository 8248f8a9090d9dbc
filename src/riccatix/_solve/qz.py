"""The QZ route on any backend. It works in double precision, whatever the data's."""

from __future__ import annotations

import numpy as np

from .._backends import HOST, Backend
from .._backends.base import result_dtype_name
from .._equation import Array, Equation, Options, Outcome, Output, outcome_layout
from .._numerics.attempt import improve, needs_qz, screen, verify_basis
from .._numerics.matrix import epsilon, expand, is_finite, masked, norm
from .._numerics.qz import deflating_subspace, x_from_basis
from .._numerics.scaling import Scaled, scale
from .._status import INACCURATE, MARGINAL, NOT_CONVERGED, NOT_FINITE, OK
from .thorough import solve_thoroughly


def in_double(lib: Backend, equation: Equation) -> Equation:
    wide = "complex128" if lib.dtype_name(equation.a).startswith("complex") else "float64"
    return equation.map(lambda matrix: lib.convert(matrix, wide))


def solve_by_qz(lib: Backend, equation: Equation, options: Options) -> Outcome:
    """A flat batch, with the backend's own QZ or else the host's."""
    dtype, eps = lib.dtype_name(equation.a), epsilon(lib, equation.a)
    wide = expand(lib, in_double(lib, equation))
    if lib.has_qz:
        found = solve_thoroughly(wide, options, eps)
    else:
        found = _from_device(lib, wide, options, eps)
    found = found._replace(used_qz=found.status != NOT_FINITE)
    if wide.a.dtype == equation.a.dtype:
        return found

    xp = lib.xp
    kinds = (result_dtype_name(output.kind, dtype) for output in outcome_layout(equation))
    x, k, status, residual, error, used_qz = map(lib.convert, found, kinds)
    status = xp.where((status == INACCURATE) & (error <= eps**0.5), OK, status)
    # What fits in double precision need not fit in single.
    fits = is_finite(lib, x, k)
    status = xp.where((status <= MARGINAL) & ~fits, NOT_CONVERGED, status)
    x, k = masked(lib, fits, x, xp.nan), masked(lib, fits, k, xp.nan)
    return Outcome(x, k, status, residual, xp.where(fits, error + eps / 2, xp.nan), used_qz)


def _from_device(lib: Backend, equation: Equation, options: Options, eps: float) -> Outcome:
    """The host finds the subspaces, and the device solves for X and refines it.

    Members whose subspace is plainly of no use are finished on the host in the same trip.
    """
    n, layout = equation.states, outcome_layout(equation)

    def thoroughly(*matrices: Array) -> Outcome:
        return solve_thoroughly(equation.with_matrices(matrices), options, eps)

    def on_first_trip(*matrices: Array) -> tuple[Array, ...]:
        members = equation.with_matrices(matrices)
        scaled = scale(HOST, members, options.scale)
        subspace = deflating_subspace(HOST, scaled.equation, options.stabilizing)
        x = x_from_basis(HOST, scaled.equation, subspace.basis)
        outcome = screen(HOST, members, eps)
        easy = (outcome.status == NOT_CONVERGED) & (subspace.gap > 1e-6) & (norm(HOST, x) < 1e6)
        outcome = improve(HOST, outcome, ~easy, thoroughly, *matrices)
        # The basis travels in the user's units, in case the device balances differently.
        rows, states, _ = scaled.scales
        return subspace.basis * np.concatenate([states, rows], axis=-2), easy, *outcome

    def on_device(members: Equation, scaled: Scaled, basis: Array) -> Outcome:
        rows, states, _ = scaled.scales
        basis = basis / lib.xp.concat([states, rows], axis=-2)
        return verify_basis(lib, members, scaled, scaled.reduced, basis, options)

    def on_second_trip(members: Equation) -> Outcome:
        return Outcome(*lib.on_host(thoroughly, members.matrices, layout))

    outputs = Output((2 * n, n)), Output((), "bool"), *layout
    basis, easy, *fields = lib.on_host(on_first_trip, equation.matrices, outputs)
    scaled = scale(lib, equation, options.scale)
    outcome = improve(lib, Outcome(*fields), easy, on_device, equation, scaled, basis)
    return improve(lib, outcome, easy & needs_qz(lib, outcome, options), on_second_trip, equation)
