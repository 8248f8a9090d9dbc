"""Solutions to hundreds of digits, by the matrix sign function, which the library does not use."""

from typing import NamedTuple

import numpy as np
from flint import acb, acb_mat, arb, ctx

BITS = 1200
MAX_SIGN_STEPS = 150


def _matrix(array):
    return acb_mat([[acb(z.real, z.imag) for z in row] for row in np.asarray(array, complex)])


def _adjoint(matrix):
    return matrix.transpose().conjugate()


def _inverse(matrix):
    return matrix.solve(_identity(matrix.nrows()), algorithm="approx").mid()


def _identity(n):
    return _matrix(np.eye(n))


def _block(rows):
    return acb_mat(
        [
            [entry for block in row for entry in block.tolist()[i]]
            for row in rows
            for i in range(row[0].nrows())
        ]
    )


def _size(matrix):
    return max(abs(entry).mid() for entry in matrix.entries())


def _tiny(share):
    """Far below anything that shows in a result, and far above the rounding errors."""
    return arb(2) ** -int(share * ctx.prec)


def _sign(matrix):
    for _ in range(MAX_SIGN_STEPS):
        inverse = _inverse(matrix)
        # Unlike a norm, the determinant does not depend on the units.
        factor = (abs(inverse.det().mid()) ** (arb(1) / matrix.nrows())).mid()
        previous, matrix = matrix, ((matrix * factor + inverse / factor) / 2).mid()
        if _size(matrix - previous) < _size(matrix) * _tiny(1 / 3):
            return matrix
    raise ArithmeticError("eigenvalues lie on the boundary")


def _rounded(matrix, is_complex):
    found = np.array([[complex(entry.mid()) for entry in row] for row in matrix.tolist()])
    found[abs(found) < float(_tiny(0.22))] = 0
    return found if is_complex else found.real


def _hermitian(matrix):
    return (matrix + _adjoint(matrix)) / 2


def _operands(data):
    n, m = np.shape(data["b"])
    given = {"e": np.eye(n), "s": np.zeros((n, m))} | {
        k: v for k, v in data.items() if v is not None
    }
    return {name: _matrix(matrix) for name, matrix in given.items()}


def _solve(kind, a, b, q, r, e, s, stabilizing=True):
    """X and K."""
    n, e_inverse = a.nrows(), _inverse(e)
    a, b, r = e_inverse * a, e_inverse * b, _hermitian(r)
    r_inverse = _inverse(r + _identity(r.nrows()) * (_tiny(5 / 12) if r.det().contains(0) else 0))
    g, folded = b * r_inverse * _adjoint(b), a - b * r_inverse * _adjoint(s)
    q = _hermitian(q) - s * r_inverse * _adjoint(s)
    one, zero = _identity(n), acb_mat(n, n)
    if kind == "care":
        hamiltonian = _block([[folded, -g], [-q, -_adjoint(folded)]])
    else:
        left = _block([[folded, zero], [-q, one]])
        right = _block([[one, g], [zero, _adjoint(folded)]])
        hamiltonian = _inverse(left + right) * (left - right)
    # [I; X] spans the kernel of sign + I.
    null = _sign(hamiltonian.mid()) + _identity(2 * n) * (1 if stabilizing else -1)
    first, second = null * _block([[one], [zero]]), null * _block([[zero], [one]])
    x = (-_inverse(_adjoint(second) * second) * _adjoint(second) * first).mid()
    if not _size(first + second * x) <= _size(null) * _tiny(1 / 6):
        raise ArithmeticError("the subspace is not a graph")
    # With eigenvalues on the boundary, the iteration can end at a matrix that is no sign.
    graph = hamiltonian * _block([[one], [x]])
    defect = _block([[-x, one]]) * graph
    if not _size(defect) <= _size(hamiltonian) * (1 + _size(x)) ** 2 * _tiny(1 / 8):
        raise ArithmeticError("the subspace is not invariant")
    if kind == "care":
        k = r_inverse * (_adjoint(b) * x + _adjoint(s))
    else:
        weight_inverse = _inverse(r + _adjoint(b) * x * b)
        if r.det().contains(0) and _size(weight_inverse) > 1 / _tiny(1 / 6):
            raise ArithmeticError("the gain is not unique")
        k = weight_inverse * (_adjoint(b) * x * a + _adjoint(s))
    return (_adjoint(e_inverse) * x * e_inverse).mid(), k.mid()


def exact_solution(kind, a, b, q, r, e=None, s=None, stabilizing=True):
    """X for the data exactly as stored, rounded at the end."""
    data = {"a": a, "b": b, "q": q, "r": r, "e": e, "s": s}
    return exact_design(kind, data, stabilizing, poles=False)[0]


def exact_design(kind, data, stabilizing=True, poles=True, bits=BITS):
    """X, K and the poles. An ArithmeticError means that there is no such solution."""
    is_complex = any(map(np.iscomplexobj, data.values()))
    with ctx.workprec(bits):
        given = _operands(data)
        x, k = _solve(kind, **given, stabilizing=stabilizing)
        values = np.array([*map(complex, _poles(given, k))]) if poles else None
        return _rounded(x, is_complex), _rounded(k, is_complex), values


def _poles(given, k):
    loop = _inverse(given["e"]) * (given["a"] - given["b"] * k)
    return [value.mid() for value in loop.mid().eig(algorithm="approx")]


def stability_margin(kind, data, gain, bits=BITS):
    """How far the poles of exactly this gain lie inside the boundary."""
    with ctx.workprec(bits):
        poles = _poles(_operands(data), _matrix(gain))
        margin = min((-pole.real if kind == "care" else 1 - abs(pole)).mid() for pole in poles)
        return 0.0 if abs(margin) < _tiny(1 / 3) else float(margin) or float(margin.sgn())


class Residual(NamedTuple):
    absolute: float
    #: Over the sum of the terms.
    relative: float


def exact_residual(kind, data, x, gain, bits=BITS):
    """By how much exactly this X and this gain miss the equation, and the gain's own."""
    with ctx.workprec(bits):
        a, b, q, r, e, s = map(_operands(data).get, "abqres")
        x, k = _matrix(x), _matrix(gain)
        y = x * (a if kind == "dare" else e)
        weight, target = r + _adjoint(b) * x * b * (kind == "dare"), _adjoint(b) * y + _adjoint(s)
        other = -_adjoint(e) * x * e if kind == "dare" else _adjoint(y) * a
        terms = [_adjoint(a) * y, other, q, -_adjoint(target) * k]
        missed = _size(sum(terms[1:], terms[0])) + _size(_adjoint(k) * (target - weight * k))
        return Residual(float(missed), float(missed / sum(map(_size, terms))) if missed else 0.0)


def exact_change(kind, data, *changes, poles=None, bits=BITS):
    """The derivatives of X and K along each of these changes in turn, by tiny differences.

    Given some `poles`, it is the derivative of the true poles that lie nearest to them.
    """
    is_complex = poles is not None or any(map(np.iscomplexobj, data.values()))

    order = len(changes)

    def difference(given, changes):
        if not changes:
            x, k = _solve(kind, **given)
            if poles is None:
                return x, k
            values = _poles(given, k)
            return (acb_mat([[min(values, key=lambda v: abs(complex(v) - p)) for p in poles]]),)
        step = _tiny(1 / 10 / order)
        moved = given | {name: given[name] + _matrix(m) * step for name, m in changes[0].items()}
        pairs = zip(difference(moved, changes[1:]), difference(given, changes[1:]), strict=True)
        return [(ahead - here) / step for ahead, here in pairs]

    with ctx.workprec(bits):
        return [_rounded(m, is_complex) for m in difference(_operands(data), changes)]


def _lyapunov(discrete, a, q, e):
    """By the Kronecker form."""
    n = a.nrows()
    pairs = [(i, j) for i in range(n) for j in range(n)]

    def kronecker(left, right):
        return acb_mat([[left[i, k] * right[j, p].conjugate() for k, p in pairs] for i, j in pairs])

    operator = kronecker(a, a) - kronecker(e, e) if discrete else kronecker(a, e) + kronecker(e, a)
    found = operator.solve(-acb_mat([[q[pair]] for pair in pairs]), algorithm="approx")
    return acb_mat(n, n, found.entries()).mid()


def exact_lyapunov(discrete, a, q, e=None):
    """X of AXE' + EXA' + Q = 0 or AXA' - EXE' + Q = 0, for any square Q."""
    with ctx.workprec(BITS):
        x = _lyapunov(discrete, *map(_matrix, (a, q, np.eye(len(a)) if e is None else e)))
        return _rounded(x, any(map(np.iscomplexobj, (a, q, e))))


def exact_trace_gradient(kind, data):
    """The gradient of trace(X) in A, B, Q and R, for a real equation without E and S."""
    with ctx.workprec(BITS // 2):
        given = _operands(data)
        x, k = _solve(kind, **given)
        loop, one = given["a"] - given["b"] * k, given["e"]
        y = _lyapunov(kind == "dare", loop, one, one)
        in_a = 2 * x * (loop if kind == "dare" else one) * y
        found = {"a": in_a, "b": -in_a * _adjoint(k), "q": y, "r": k * y * _adjoint(k)}
        return {name: _rounded(matrix, False) for name, matrix in found.items()}


def exact_sampling(data, change=None, bits=BITS):
    """The fields of `discretize` by Van Loan's block exponentials, or their derivatives.

    The growth of exp(-A dt) costs bits, so it gets as many more.
    """
    (n, m), is_complex = np.shape(data["b"]), any(map(np.iscomplexobj, data.values()))
    extra = int(3 * data["dt"] * abs(np.linalg.eigvals(data["a"]).real).max())

    def part(matrix, rows, columns):
        return acb_mat([row[columns] for row in matrix.tolist()[rows]])

    def integral(f, weight):
        size = f.nrows()
        whole = _block([[-_adjoint(f), weight], [acb_mat(size, size), f]]).exp().mid()
        top, rest = slice(size), slice(size, None)
        return part(whole, rest, rest), _adjoint(part(whole, rest, rest)) * part(whole, top, rest)

    def fields(a, b, q, r, s, noise, dt):
        dt, states, inputs = dt[0, 0], slice(n), slice(n, None)
        f = _block([[a, b], [acb_mat(m, n), acb_mat(m, m)]])
        top, cost = integral(f * dt, _hermitian(_block([[q, s], [_adjoint(s), r]])) * dt)
        blocks = (top, states, states), (top, states, inputs), (cost, states, states)
        blocks += (cost, inputs, inputs), (cost, states, inputs)
        return *(part(*one) for one in blocks), integral(_adjoint(a) * dt, _hermitian(noise) * dt)[
            1
        ]

    with ctx.workprec(bits + extra):
        given = {name: _matrix(np.atleast_2d(matrix)) for name, matrix in data.items()}
        found, step = fields(**given), arb(2) ** -120
        if change:
            moved = {k: given[k] + _matrix(np.atleast_2d(m)) * step for k, m in change.items()}
            pairs = zip(fields(**given | moved), found, strict=True)
            found = [(ahead - here) / step for ahead, here in pairs]
        names = ("a", "b", "q", "r", "s", "noise")
        return {name: _rounded(m, is_complex) for name, m in zip(names, found, strict=True)}
