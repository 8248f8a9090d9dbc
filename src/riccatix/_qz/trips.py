"""The Schur methods for any backend, with as few trips to the host as can be.

They work in double precision, whatever the data's.
"""

from __future__ import annotations

import numpy as np

from .._backends import HOST, Backend
from .._equation import Array, Equation, Options, Outcome, Output
from .._numerics.matrix import norm
from .._numerics.scaling import Scaled, scale
from .._numerics.solve import improve, in_double, is_unsettled, screen, without_gain
from .._status import NOT_CONVERGED, NOT_FINITE
from .bartels_stewart import solve_by_schur
from .last_resorts import solve_on_host
from .subspace import deflating_subspace, verify_basis, x_from_basis

# A subspace with a gap above this and a balanced X below that is likely to need no more.
EASY_GAP = 1e-6
EASY_X = 1e6


def solve_by_qz(lib: Backend, equation: Equation, options: Options) -> Outcome:
    """A flat batch."""
    found = in_double(lib, _lyapunov if equation.is_linear else _riccati, equation, options)
    found = found._replace(used_qz=found.status != NOT_FINITE)
    return without_gain(found) if equation.is_linear else found


def _lyapunov(lib: Backend, equation: Equation, options: Options) -> Outcome:
    def on_host(*matrices: Array) -> Outcome:
        return solve_by_schur(equation.with_matrices(matrices), options)

    return Outcome(
        *lib.on_host(on_host, equation.matrices, Outcome.layout(equation.states, equation.inputs))
    )


def _riccati(lib: Backend, equation: Equation, options: Options) -> Outcome:
    """The host finds the subspaces, and the device solves for X and refines it.

    Members whose subspace is plainly of no use are finished on the host in the same trip.
    """
    if lib is HOST:
        return solve_on_host(equation, options)
    n, layout = equation.states, Outcome.layout(equation.states, equation.inputs)

    def on_host(*matrices: Array) -> Outcome:
        return solve_on_host(equation.with_matrices(matrices), options)

    def on_first_trip(*matrices: Array) -> tuple[Array, ...]:
        members = equation.with_matrices(matrices)
        scaled = scale(HOST, members, options.scale)
        subspace = deflating_subspace(scaled.equation, options.stabilizing)
        x = x_from_basis(HOST, scaled.equation, subspace.basis)
        outcome = screen(HOST, members, options)
        easy = (
            (outcome.status == NOT_CONVERGED) & (subspace.gap > EASY_GAP) & (norm(HOST, x) < EASY_X)
        )
        outcome = improve(HOST, outcome, ~easy, on_host, *matrices)
        # The basis travels in the user's units, in case the device balances differently.
        rows, states, _ = scaled.scales
        return subspace.basis * np.concatenate([states, rows], axis=-2), easy, *outcome

    def on_device(scaled: Scaled, basis: Array) -> Outcome:
        rows, states, _ = scaled.scales
        return verify_basis(lib, scaled, basis / lib.xp.concat([states, rows], axis=-2), options)

    def on_second_trip(members: Equation) -> Outcome:
        return Outcome(*lib.on_host(on_host, members.matrices, layout))

    outputs = Output((2 * n, n)), Output((), "bool"), *layout
    basis, easy, *fields = lib.on_host(on_first_trip, equation.matrices, outputs)
    outcome = improve(
        lib, Outcome(*fields), easy, on_device, scale(lib, equation, options.scale), basis
    )
    return improve(
        lib, outcome, easy & is_unsettled(lib, outcome, options), on_second_trip, equation
    )
