"""One small call, over the time of Drake's in the same run."""

import numpy as np
from pydrake.math import DiscreteAlgebraicRiccatiEquation
from tables import print_header, print_row, short
from workload import distance, equations, in_turns

import riccatix as rx
from riccatix.compat import control, scipy, slicot

# The time depends on the equation, so each call goes through several.
EQUATIONS = 20


def residual(a, b, q, r):
    return slicot.sg02cw("C", "N", "I", "M", "D", "U", "N", a=a, g=b, x=q, q=q)


def over_all(function, members):
    def call():
        for member in members:
            function(*member)

    return call


if __name__ == "__main__":
    members = list(zip(*equations(4, 2, EQUATIONS), strict=True))
    assert distance(rx.dare(*members[0]).x, DiscreteAlgebraicRiccatiEquation(*members[0])) < 1e-8
    calls = {
        "rx.dare": (rx.dare, members),
        "as a batch of one": (rx.dare, [[m[None] for m in member] for member in members]),
        "in float32": (rx.dare, [[m.astype("float32") for m in member] for member in members]),
        "compat.scipy.solve_discrete_are": (scipy.solve_discrete_are, members),
        "compat.control.dlqr": (control.dlqr, members),
        "compat.slicot.sg02cw": (residual, members),
    }
    drake = over_all(DiscreteAlgebraicRiccatiEquation, members)
    print_header("call", "µs", "Drake, µs", "ratio")
    # All take turns, so that a busy spell hits no call more than another.
    theirs, *ours = in_turns(drake, *(over_all(*call) for call in calls.values()), rounds=41)
    for name, mine in zip(calls, ours, strict=True):
        times = map(short, np.median([mine, theirs], axis=1) * 1e6 / EQUATIONS)
        print_row(name, *times, f"{np.median(mine / theirs):.2f}")
