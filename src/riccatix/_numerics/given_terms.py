"""The residual when the caller supplies the quadratic term or its factors, as in SG02CW."""

from .._backends import Backend
from .._equation import Equation
from .._operation import with_gaps
from .._signatures import Sg02cwSettings
from .._typing import Array
from .matrix import adjoint, norm
from .residual import carried, closed_loop, linear_part, linear_terms, reported_terms


def evaluate_request(request: Sg02cwSettings, lib: Backend, *matrices: Array) -> list[Array]:
    """Returns the residual, the closed loop and the norms, with None for those not wanted."""
    a, e, g, x, f, k, y, q = matrices
    if request.transposed:
        a, e, y = (m if m is None else adjoint(lib, m) for m in (a, e, y))
    x = None if x is None else lib.mirrored(x, request.upper)
    g = lib.mirrored(g, request.upper) if request.form == "G" else g
    equation = Equation(request.discrete, a=a, b=g, e=e)

    if y is None and request.residual:
        y = carried(equation, x)
    if request.form == "G":
        # With G folded into the gain, the loop and the term share that product.
        y = carried(equation, x) if y is None else y
        k, f, equation.b = g @ y, adjoint(lib, y), None
    elif request.form == "D":
        k = carried(equation, adjoint(lib, g) @ x) if y is None else adjoint(lib, g) @ y
        f = adjoint(lib, k)
    elif request.form == "F":
        k = adjoint(lib, f)

    # Up to its sign, Y'GY equals (C - A)'Y, so one product gives it together with the linear term.
    shared = request.residual and request.form in "GD" and not request.norms
    if request.loop or shared:
        loop = closed_loop(equation, k, request.plus)

    results = []
    if request.residual:
        if shared and request.discrete:
            equation.a = loop
        elif shared:
            equation.a = a + loop
            equation.a *= 0.5
        linear = linear_terms(lib, equation, x, y)
        total = linear_part(lib, linear)
        total += q
        if not shared:
            quadratic = f @ k
            if request.plus:
                total += quadratic
            else:
                total -= quadratic
        results.append(lib.mirrored(total, request.upper))
    if request.loop:
        results.append(adjoint(lib, loop) if request.transposed else loop)
    if request.norms:
        terms = reported_terms(equation, linear, quadratic)
        results.append(lib.xp.stack([norm(lib, term) for term in terms], axis=-1))
    return with_gaps((request.residual, request.loop, request.norms), results)
