"""Arguments as people really pass them."""

import re
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse
from support.cases import error_of
from support.exact import exact_design, exact_solution
from support.families import plain

import riccatix as rx
from riccatix._calls import solve as solve_call

INTEGERS = {
    "a": np.array([[0, 1, 0], [0, 0, 1], [1, -2, 3]]),
    "b": np.array([[0, 1], [1, 0], [2, 1]]),
    "q": np.array([[2, 1, 0], [1, 3, 0], [0, 0, 1]]),
    "r": np.array([[2, 1], [1, 2]]),
    "e": np.array([[1, 1, 0], [0, 2, 0], [0, 0, 1]]),
    "s": np.array([[0, 0], [1, 0], [0, 0]]),
}
CLEAN = {name: matrix.astype(float) for name, matrix in INTEGERS.items()}


def read_only(matrix):
    matrix = matrix.astype(float)
    matrix.flags.writeable = False
    return matrix


def unaligned(matrix):
    packed = np.zeros(matrix.shape, [("flag", "i1"), ("value", "f8")])
    packed["value"] = matrix
    return packed["value"]


FORMS = {
    "lists": np.ndarray.tolist,
    "integers": np.asarray,
    "objects": lambda m: m.astype(object),
    "matrix": lambda m: m.astype(float).view(np.matrix),
    "masked": lambda m: np.ma.array(m),
    "sparse matrix": sparse.csr_matrix,
    "sparse array": sparse.coo_array,
    "data frame": lambda m: pytest.importorskip("pandas").DataFrame(m),
    "Fortran order": lambda m: np.asfortranarray(m, float),
    "negative strides": lambda m: m[::-1, ::-1].astype(float, order="C")[::-1, ::-1],
    "read-only": read_only,
    "byte-swapped": lambda m: m.astype(np.dtype(float).newbyteorder()),
    "unaligned": unaligned,
    "mixed dtypes": lambda m: m.astype("float32" if m.shape == (3, 3) else "float64"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_answer(form, route):
    found = rx.dare(**{name: FORMS[form](m) for name, m in INTEGERS.items()}, **route)
    assert type(found.x) is np.ndarray
    assert found.x.dtype == "float64"
    np.testing.assert_array_equal(found.x, rx.dare(**CLEAN, **route).x)


def test_inputs_are_not_changed_and_may_be_changed_later(solve, route):
    data = {name: matrix.copy() for name, matrix in CLEAN.items()}
    solution = solve(**data, **route)
    np.testing.assert_equal(data, CLEAN)
    for matrix in data.values():
        matrix[...] = 0
    np.testing.assert_allclose(solution.poles, solve(**CLEAN).poles)


def test_scalar_weights_are_multiples_of_the_identity(solve, route):
    a, b = CLEAN["a"], CLEAN["b"]
    wanted = solve(a, b, 3 * np.eye(3), 0.5 * np.eye(2), e=2 * np.eye(3)).x
    assert error_of(solve(a, b, 3, [[0.5]], e=2, **route).x, wanted) < 3e-16
    batch = solve(a, b, np.array([1, 3])[:, None, None], 0.5, e=2, **route)
    assert error_of(batch.x[1], wanted) < 3e-16
    assert error_of(solve(a, q=1, g=4, **route).x, solve(a, 2 * np.eye(3), 1).x) < 3e-16


def test_a_vector_b_is_one_column():
    column = CLEAN["b"][:, :1]
    assert (rx.care(CLEAN["a"], column[:, 0], 1).gain == rx.care(CLEAN["a"], column, 1).gain).all()


def test_a_weight_of_one_entry_is_not_ambiguous():
    a, b = CLEAN["a"], CLEAN["b"]
    assert (rx.care(a, b, [3.0], [2.0], e=[1]).x == rx.care(a, b, 3, 2, e=1).x).all()


TOO_LARGE = """
import resource, scipy.sparse, riccatix as rx
from riccatix.compat.scipy import solve_discrete_are
resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9, 6 * 10**9))
class Sparse(scipy.sparse.csr_array):
    toarray = None
a = Sparse(scipy.sparse.eye(9000))
for solve in (rx.care, solve_discrete_are):
    try:
        solve(a, a, a, a)
    except MemoryError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it caps the address space")
def test_an_equation_that_cannot_fit_is_refused_before_it_is_made_dense():
    printed = subprocess.check_output([sys.executable, "-c", TOO_LARGE], text=True, timeout=60)
    assert len(re.findall(r"order 9000 needs about \d+\.\d GB.* only 6\.0 GB", printed)) == 2


@pytest.mark.parametrize("r", ["shared", "own", "diagonal", "singular"])
@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
def test_far_more_inputs_than_states(kind, solve, r, dtype, rng):
    data = plain(rng, 3, 14, (10,), e=True, dtype=dtype)
    levels = np.linspace(r == "diagonal" or (kind == "care") * 1e-6, 2, 14, dtype=dtype)
    data["r"] = {"shared": data["r"][0], "own": data["r"]}.get(r, np.diag(levels))
    solution, eps = solve(**data, method="doubling"), np.finfo(dtype).eps
    for i in (0, 9):
        x, gain, _ = exact_design(
            kind, {k: m[i] if m.ndim > 2 else m for k, m in data.items()}, poles=False
        )
        assert error_of(solution.x[i], x) <= 2 * eps
        assert error_of(solution.gain[i], gain) <= 100 * eps


def test_more_inputs_than_states(kind, solve, route, rng):
    data = plain(rng, 2, 7, s=True)
    assert error_of(solve(**data, **route).x, exact_solution(kind, **data)) < 3e-16


def test_python_scalars_do_not_widen_single_precision():
    a, b = (CLEAN[name].astype("float32") for name in "ab")
    assert rx.care(a, b, 1.0, 2).x.dtype == "float32"
    assert rx.care(a, b, 1 + 0j).x.dtype == "complex64"
    assert rx.care(a, b, np.eye(3)).x.dtype == "float64"


@pytest.mark.parametrize("name", "qrg")
def test_a_triangle_draws_a_warning_that_names_it(name, route):
    data = {"a": CLEAN["a"], "q": 1, "g": CLEAN["q"]} if name == "g" else CLEAN
    triangle = np.triu(data[name])
    with pytest.warns(rx.RiccatiWarning, match=f"^{name} is not symmetric") as caught:
        found = rx.care(**{**data, name: triangle}, **route)
    assert [warning.filename for warning in caught] == [__file__]
    assert error_of(found.x, rx.care(**{**data, name: (triangle + triangle.T) / 2}).x) < 3e-16
    with pytest.warns(rx.RiccatiWarning, match=f"^{name} is not symmetric"):
        rx.care_residual(found.x, **{**data, name: triangle})


@pytest.mark.parametrize("q", [3 + 1j, [3 + 1j], [[3 + 1j]], np.array([[[3]], [[3 + 1j]]])])
def test_a_weight_of_one_number_must_be_real(q, route):
    with pytest.warns(rx.RiccatiWarning, match="^q is not symmetric"):
        assert np.allclose(rx.care(1, 1, q, **route).x, 3)
    assert np.allclose(rx.care(1, 1, np.real(q) + 0j, **route).x, 3)


def test_asymmetry_at_rounding_level_is_silent(route):
    q = CLEAN["q"] + 1e-15 * np.eye(3, k=1)
    assert rx.care(**{**CLEAN, "q": q}, **route).ok


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"q": None}, TypeError, "q is required"),
        ({"q": [1, 2, 3]}, ValueError, r"np\.diag\(q\).*q\[:, None, None\]"),
        ({"q": np.eye(2)}, ValueError, r"q has shape \(2, 2\).*a has shape \(3, 3\)"),
        ({"q": "eye"}, TypeError, "q must hold numbers"),
        ({"a": [[1, 2], [3]]}, ValueError, "a is not a rectangular"),
        ({"a": np.ones((3, 2))}, ValueError, r"a has shape \(3, 2\), but must be square"),
        ({"b": CLEAN["b"].T}, ValueError, r"b has shape \(2, 3\).*\(3, 3\)\. Is b transposed"),
        ({"b": None}, ValueError, "r of shape .* cannot be given without b"),
        ({"g": np.eye(3)}, ValueError, r"g of shape \(3, 3\) .* with b of shape \(3, 2\)"),
        ({"r": np.eye(2, dtype="float16")}, TypeError, "r has dtype float16"),
        (
            {"a": np.ones((5, 3, 3)), "r": np.ones((4, 1, 1))},
            ValueError,
            r"do not broadcast: a \(5, 3, 3\), r \(4, 1, 1\)",
        ),
        ({"method": "schur"}, ValueError, "method must be one of"),
        ({"refine": "no"}, TypeError, "refine must be True or False"),
        ({"workers": 0}, ValueError, "workers must be at least 1"),
        ({"workers": 1.5}, TypeError, "workers must be an integer"),
    ],
)
def test_errors_name_the_argument(change, error, message):
    with pytest.raises(error, match=message):
        rx.care(**{**CLEAN, **change})


@pytest.mark.jax
def test_two_device_libraries_at_once():
    import array_api_strict

    jnp = pytest.importorskip("jax.numpy")
    with pytest.raises(TypeError, match=r"a is a JAX array .* b is a .*array_api_strict"):
        rx.care(jnp.eye(2), array_api_strict.eye(2), 1)


def test_two_devices_at_once():
    import array_api_strict as xp

    with pytest.raises(ValueError, match=r"a is on the device .* b is on .*device1"):
        rx.care(xp.eye(2), xp.eye(2, device=xp.Device("device1")), 1)


def test_a_repeated_call_reads_its_arguments_as_the_first_did(rng):
    def unaligned(matrix):
        moved = np.zeros(matrix.nbytes + 1, np.uint8)[1:].view(float).reshape(matrix.shape)
        moved[...] = matrix
        return moved

    forms = {
        "aligned": lambda a, b, q: (a, b, q, 2.0),
        "unaligned": lambda a, b, q: (unaligned(a), b, unaligned(q), 3.0),
        "vector": lambda a, b, q: (a, b[:, 0], float(q[0, 0]), np.float64(q[1, 1])),
        "integers": lambda a, b, q: ((3 * a).astype(int), b, 2, 10**30),
        "single": lambda a, b, q: (a.astype("float32"), b.astype("float32"), 1, 0.5),
        "swapped": lambda a, b, q: (a.astype(">f8"), b + 1j, q, np.array([2])),
    }
    for form in [*forms.values()] * 3:
        a, b, q, _ = plain(rng, 3, 1).values()
        given = form(a, b, q)
        found = rx.care(*given, throw=False)
        # No recipe is kept for a subclass.
        wanted = rx.care(*given, e=np.eye(3, dtype=found.x.dtype).view(np.matrix), throw=False)
        assert found.x.dtype == np.result_type(given[1])
        assert found.status == wanted.status
        np.testing.assert_allclose(found.x, wanted.x, 1e-5 if found.x.dtype == "float32" else 1e-7)


def test_a_repeated_call_is_read_as_the_first_was(backend, monkeypatch):
    a, b = (backend.put(m) for m in (np.array([[0.0, 1], [0, 0]]), np.array([0.0, 1])))
    readings, read = [], solve_call.read_operands
    monkeypatch.setattr(solve_call, "read_operands", lambda *m: readings.append(1) or read(*m))
    for weight in (1.0, 4.0, 9.0, 16.0):
        readings.clear()
        gain = backend.get(rx.care(a, b, np.diag([weight, 0]), r=1).gain)
        np.testing.assert_allclose(gain, [[weight**0.5, (4 * weight) ** 0.25]], rtol=1e-6)
    if type(a).__module__.startswith(("numpy", "jax", "torch")):
        assert not readings
    with pytest.raises(ValueError, match="b has shape"):
        rx.care(a, backend.put(np.ones(3)), np.eye(2), r=1)


@pytest.mark.jax
def test_a_repeated_call_follows_the_precision_that_jax_is_set_to():
    import jax

    a = jax.numpy.ones((1, 1), "float32")
    for is_wide in (False, False, False, True, True, False):
        with jax.enable_x64(is_wide):
            assert rx.care(a, np.ones((1, 1)), 1).x.dtype == ("float64" if is_wide else "float32")
