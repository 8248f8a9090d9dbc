"""SG02AD, against Slycot and against the properties that define its outputs."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import linalg
from support.cases import error_of
from support.families import plain, with_g

import riccatix as rx
from riccatix.compat.slicot import sg02ad


def call(modes, a, b, q, r=None, e=None, s=None, **options):
    n, m = np.shape(b)[-2:]
    return sg02ad(*modes, n, m, 0, a, np.eye(n) if e is None else e, b, q, r, s, **options)


def poles_of(result, n):
    return (result[2][..., :n] + 1j * result[3][..., :n]) / result[4][..., :n]


def test_the_example_of_the_specification():
    a, b, c, d = [[0, 1], [0, 0]], [[0], [1]], [[1, 0], [0, 1], [0, 0]], [[0], [0], [1]]
    x = sg02ad(*"CBBUZNSN", 2, 1, 3, a, np.eye(2), b, c, d, None).X
    np.testing.assert_allclose(x, [[1.7321, 1], [1, 1.7321]], atol=5e-5)


@pytest.mark.parametrize("head", [*itertools.product("CD", "BG", "NCDB")], ids="".join)
def test_the_whole_grid_of_modes_against_slycot(head, rng):
    slycot = pytest.importorskip("slycot")
    _, jobb, fact = head
    n, m, p = 3, 2, 5
    data = plain(rng, n, m, e=True, s=True)
    c, d = np.eye(p, n) + 0.2 * rng.random((p, n)), np.eye(p, m, -3) + 0.2 * rng.random((p, m))
    data |= {"q": c.T @ c, "r": d.T @ d}
    for tail in itertools.product("UL", "ZN", "GN", "SU", "RN"):
        triangle = np.triu if tail[0] == "U" else np.tril
        a, e, s = data["a"], data["e"], data["s"]
        b = data["b"] if jobb == "B" else triangle(with_g(data)["g"])
        q, r = triangle(data["q"]), triangle(data["r"])
        factors = c if fact in "CB" else q, d if fact in "DB" else r
        found = sg02ad(*head, *tail, n, m, p, a, e, b, *factors, s)
        # Slycot mishandles fact="D", so it gets the products.
        wanted = slycot.sg02ad(*head[:2], "N", *tail, n, m, 0, a, e, b, q, r, s)
        assert len(found) == len(wanted)
        assert error_of(found.X, wanted[1]) < 1e-9, tail
        assert error_of(np.poly(poles_of(found, n)), np.poly(poles_of(wanted, n))) < 1e-9, tail
        assert found.iwarn == wanted[-1] == 0
        assert 0.01 < found.rcondu / wanted[0] < 100


@pytest.mark.parametrize("acc", "RN")
def test_the_schur_outputs(kind, solve, acc, rng):
    n, data = 4, plain(rng, 4, 2, (3,), e=True, s=True)
    data |= {name: 1e3 * data[name] for name in "qrs"}
    found, wanted = call(f"{kind[0]}bnlngs{acc}", **data), solve(**data)
    s, t, u = found.S, found.T, found.U
    assert not np.tril(s, -2).any()
    assert not np.tril(t, -1).any()
    assert not s[:, n:, :n].any()
    np.testing.assert_allclose(u.mT @ u - np.eye(2 * n), 0, atol=1e-14)
    graph = found.scale[:, None, None] * u[:, n:, :n] @ np.linalg.inv(u[:, :n, :n])
    assert error_of(graph, wanted.x @ data["e"]) < 1e-10
    assert (found.scale > 1).all()
    for i in range(3):
        for poles in (poles_of(found, n)[i], linalg.eigvals(s[i, :n, :n], t[i, :n, :n])):
            assert error_of(np.poly(poles), np.poly(wanted.poles[i])) < 1e-10
    for figure in (found.rcondu, found.rcond_compression):
        assert ((figure > 1e-6) & (figure <= 1)).all()
    assert ((found.pivot_growth > 0.1) & (found.pivot_growth < 10)).all()


def test_a_singular_r_in_continuous_time_gives_the_limit():
    # The free input moves the second state at once, which leaves a scalar equation for the first.
    x = call("CBNUZNSR", [[0, 1], [0, 0]], [[0], [1]], np.eye(2), [[0]]).X
    np.testing.assert_allclose(x, np.diag([1, 0]), atol=1e-9)


@pytest.mark.parametrize(
    ("info", "data"),
    [
        (1, {"a": [[1.0]], "b": [[1.0, 0]], "q": [[1.0]], "r": np.diag([1.0, 0])}),
        (1, {"a": [[1.0]], "b": [[1.0, 0]], "q": [[1.0]], "r": np.diag([1, 1e-5]), "tol": 1e-3}),
        (2, {"a": [[np.nan]], "b": [[1.0]], "q": [[1.0]], "r": [[1.0]]}),
        (5, {"a": [[0.0]], "b": [[1.0]], "q": [[0.0]], "r": [[1.0]]}),
        (7, {"a": [[1.0]], "b": [[0.0]], "q": [[1.0]], "r": [[1.0]]}),
    ],
)
def test_info_codes(info, data):
    with pytest.raises(ArithmeticError, match=f"^INFO = {info}: ") as caught:
        call("CBNUZNSR", **data)
    assert caught.value.info == pickle.loads(pickle.dumps(caught.value)).info == info


def test_eigenvalues_on_the_axis_reach_the_codes_that_rounding_decides(rng):
    count = 600
    skew, b = rng.standard_normal((count, 4, 4)), rng.standard_normal((count, 4, 1))
    q = -np.eye(4) * 10 ** rng.uniform(-30, 0, (count, 1, 1))
    with pytest.raises(ArithmeticError) as caught:
        call("CBNUZNSR", skew - skew.mT, b, q, [[1.0]])
    assert set(caught.value.result.info.tolist()) >= {3, 4, 5, 6}


def test_a_failure_in_a_batch_gives_the_index_and_keeps_the_rest():
    b = np.array([[1.0, 1], [0, 1]])[..., None, None]
    with pytest.raises(
        ArithmeticError, match=r"1 of 4 equations failed, at index \(1, 0\)"
    ) as caught:
        call("CBNUZNSR", [[3.0]], b, [[16.0]], [[1.0]])
    assert (caught.value.info, caught.value.index) == (7, (1, 0))
    np.testing.assert_array_equal(caught.value.result.X[..., 0, 0], [[8, 8], [np.nan, 8]])


def test_iwarn_marks_what_cannot_be_verified():
    with pytest.warns(rx.RiccatiWarning, match="IWARN = 1"):
        assert call(
            "CBNUZNSR", [[-1e-20, 1], [-1, -1e-20]], [[0], [1]], 1e-40 * np.eye(2), [[1]]
        ).iwarn


def test_no_states_and_no_inputs():
    assert call("CBNUZNSR", *map(np.zeros, [(0, 0), (0, 1), (0, 0)]), [[1]]).X.shape == (0, 0)
    assert call("CBNUZNSR", [[-1]], np.zeros((1, 0)), [[4]], np.zeros((0, 0))).X == 2


@pytest.mark.parametrize(
    ("modes", "change", "message"),
    [
        ("CBNUZNXR", {}, "sort must be one of"),
        ("CBNUNNSR", {}, "L is required"),
        ("CBNUZNSR", {"r": np.eye(2)}, r"R has shape \(2, 2\)"),
        ("CBNUZNSR", {"tol": "small"}, "tol must be a number"),
    ],
)
def test_bad_arguments_are_named(modes, change, message):
    with pytest.raises(ValueError, match=message):
        call(modes, **{**{name: [[1.0]] for name in "abqr"}, **change})
