"""Solutions to hundreds of digits, by the matrix sign function, which the library does not use."""

import numpy as np
from flint import acb, acb_mat, arb, ctx

BITS = 1200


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


def _sign(matrix):
    for _ in range(300):
        inverse = _inverse(matrix)
        factor = (_size(inverse) / _size(matrix)).sqrt().mid()
        previous, matrix = matrix, ((matrix * factor + inverse / factor) / 2).mid()
        if _size(matrix - previous) < _size(matrix) * arb(2) ** -400:
            return matrix
    raise ArithmeticError("eigenvalues lie on the boundary")


def exact_solution(kind, a, b, q, r, e=None, s=None, stabilizing=True):
    """X for the data exactly as stored, rounded at the end."""
    is_complex = any(np.iscomplexobj(m) for m in (a, b, q, r, e, s))
    n, m = np.shape(b)
    with ctx.workprec(BITS):
        e_inverse = _inverse(_matrix(np.eye(n) if e is None else e))
        a, b = e_inverse * _matrix(a), e_inverse * _matrix(b)
        q, r, s = _matrix(q), _matrix(r), _matrix(np.zeros((n, m)) if s is None else s)
        # Far below anything that shows in the result, and it makes a singular R invertible.
        r_inverse = _inverse((r + _adjoint(r)) / 2 + _identity(m) * arb(2) ** -500)
        g, a = b * r_inverse * _adjoint(b), a - b * r_inverse * _adjoint(s)
        q = (q + _adjoint(q)) / 2 - s * r_inverse * _adjoint(s)
        one, zero = _identity(n), acb_mat(n, n)
        if kind == "care":
            hamiltonian = _block([[a, -g], [-q, -_adjoint(a)]])
        else:
            left, right = _block([[a, zero], [-q, one]]), _block([[one, g], [zero, _adjoint(a)]])
            hamiltonian = _inverse(left + right) * (left - right)
        # [I; X] spans the kernel of sign + I.
        null = _sign(hamiltonian.mid()) + _identity(2 * n) * (1 if stabilizing else -1)
        first, second = null * _block([[one], [zero]]), null * _block([[zero], [one]])
        x = -_inverse(_adjoint(second) * second) * _adjoint(second) * first
        if not _size(first + second * x) <= _size(null) * arb(2) ** -200:
            raise ArithmeticError("the subspace is not a graph")
        x = _adjoint(e_inverse) * x * e_inverse
        found = np.array([[complex(entry.mid()) for entry in row] for row in x.tolist()])
    found[abs(found) < 1e-80] = 0
    return found if is_complex else found.real
