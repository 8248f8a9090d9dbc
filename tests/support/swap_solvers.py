"""A pytest plugin that puts the drop-ins in the place of SciPy's and python-control's solvers."""

import control.mateqn
import scipy.linalg

from riccatix.compat import control as our_control
from riccatix.compat import scipy as our_scipy

calls = []


def _counted(function, theirs=None):
    def call(*arguments, **options):
        # The Sylvester form stays theirs.
        if theirs and (
            options.get("C") is not None or (len(arguments) > 2 and arguments[2] is not None)
        ):
            return theirs(*arguments, **options)
        calls.append(function)
        return function(*arguments, **options)

    return call


for name in our_scipy.__all__:
    setattr(scipy.linalg, name, _counted(getattr(our_scipy, name)))
for name in ("care", "dare", "lyap", "dlyap"):
    setattr(
        control.mateqn,
        name,
        _counted(
            getattr(our_control, name), getattr(control.mateqn, name) if "lyap" in name else None
        ),
    )


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"riccatix was called {len(calls)} times")
