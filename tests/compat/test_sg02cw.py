"""SG02CW, against the Fortran routine's results.

stored/sg02cw.jsonl holds 128 calls of that routine with JOB = 'N', on inputs of our own.
"""

import itertools

import numpy as np
import pytest
from support import STORED, cases
from support.families import plain

import riccatix as rx
from riccatix._operation import without_gaps
from riccatix.compat.slicot import sg02cw

MATRICES = ("a", "e", "g", "x", "f", "k", "xe", "q")
ASKED = {"A": "r c", "R": "r", "C": "c", "N": "r c norms", "B": "r norms"}


def with_unread_triangles(arrays, jobg, uplo):
    spoiled = {name: arrays[name].copy() for name in ("xqg" if jobg == "G" else "xq")}
    for matrix in spoiled.values():
        below = np.tri(len(matrix), k=-1, dtype=bool)
        matrix[below if uplo == "U" else below.T] = np.nan
    return {**arrays, **spoiled}


@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize("job", ASKED)
@pytest.mark.parametrize("uplo", "UL")
def test_the_fortran_results(job, uplo):
    for record, given_xe in itertools.product(cases.records("sg02cw", STORED), (True, False)):
        dico, jobe, flag, jobg, trans = map(record.get, ("dico", "jobe", "flag", "jobg", "trans"))
        arrays = with_unread_triangles({k: np.array(record[k]) for k in MATRICES}, jobg, uplo)
        arrays["xe"] = arrays["xe"] if given_xe else None
        found = sg02cw(dico, job, jobe, flag, jobg, uplo, trans, **arrays)
        for name, value in found._asdict().items():
            if name in ASKED[job].split():
                assert np.shape(record[name]) == value.shape
                assert cases.error_of(value, np.array(record[name])) < 1e-13
            else:
                assert value is None


@pytest.mark.parametrize(
    "modes", [*itertools.product("cd", "gi", "pm", "gdfh", "ntc")], ids="".join
)
def test_every_mode_against_its_formula(modes, rng):
    dico, jobe, flag, jobg, trans = modes
    a, d, q, _, e, f = plain(rng, 3, 2, (2,), e=True, s=True).values()
    x, k = plain(rng, 3, 2)["q"], rng.standard_normal((2, 3))
    op = (lambda m: m) if trans == "n" else (lambda m: m.mT)
    op_a, op_e = op(a), op(e) if jobe == "g" else np.eye(3)
    y = x @ (op_a if dico == "d" else op_e)
    left, gain = {"f": (f, f.mT), "h": (f, k)}.get(jobg, (y.mT @ d, d.mT @ y))
    sign, first = (1 if flag == "p" else -1), op_a.mT @ y
    second = first.mT if dico == "c" else -op_e.mT @ x @ op_e
    whole = first + second + sign * left @ gain + q

    given = {"a": a, "g": d @ d.mT if jobg == "g" else d, "x": x, "q": q}
    given |= {"e": e} if jobe == "g" else {}
    given |= {"f": {"f": f}, "h": {"f": f, "k": k}}.get(jobg, {})
    r, c, norms = sg02cw(dico, "n", jobe, flag, jobg, "l", trans, **given)
    np.testing.assert_allclose(np.tril(r), np.tril(whole), atol=1e-12)
    np.testing.assert_array_equal(r, r.mT)
    np.testing.assert_allclose(c, op(op_a + sign * d @ gain), atol=1e-12)
    np.testing.assert_allclose(norms[:, 0], np.linalg.norm(first, axis=(1, 2)))


@pytest.mark.parametrize("dtype", ["complex128", "float32"])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 0), (2, 30), (45, 3)])
def test_the_kernel_agrees_with_the_array_code_in_every_mode(n, m, dtype, monkeypatch, rng):
    def random(*shape):
        real, imaginary = rng.standard_normal((2, 3, *shape))
        # The diagonal of a Hermitian matrix is real.
        imaginary *= 1 - np.eye(*shape)
        return (real + 1j * imaginary if "complex" in dtype else real).astype(dtype)

    given = {name: random(n, n) for name in ("a", "e", "x", "q")}
    given |= {"f": random(n, m), "k": random(m, n)}
    for number, modes in enumerate(itertools.product("CD", "CNR", "GI", "M", "GDFH", "UL", "NT")):
        more = {
            "g": random(n, n if modes[4] == "G" else m),
            "xe": [None, given["e"]][number % 3 < 1],
        }
        results = []
        for switch in "10":
            monkeypatch.setenv("RICCATIX_KERNEL", switch)
            results.append(without_gaps(sg02cw(*modes, **given, **more)))
        for found, wanted in zip(*results, strict=True):
            assert cases.error_of(found, wanted) < 100 * np.finfo(dtype).eps, modes


def test_no_inputs_gives_the_lyapunov_residual(kind, residual_of, rng):
    a, _, q, _, e = plain(rng, 3, 1, e=True).values()
    found = sg02cw(kind[0], "A", "G", "M", "D", "U", "N", a=a, e=e, g=np.zeros((3, 0)), x=q, q=q)
    np.testing.assert_allclose(found.r, residual_of(q, a, q=q, e=e).matrix, atol=1e-14)
    np.testing.assert_array_equal(found.c, a)


def test_the_closed_loop_alone_needs_no_x():
    found = sg02cw("D", "C", "G", "M", "H", "U", "N", a=[[3.0]], g=[[2.0]], k=[[1.0]])
    assert found == (None, 1, None)


@pytest.mark.parametrize(("n", "bound"), [(4, 1e-12), (70, 1e-11)])
def test_it_vanishes_at_the_solution(n, bound, rng):
    a, b, q, _ = plain(rng, n, n // 2, (2, 1)).values()
    assert abs(sg02cw(*"CRIMDUN", a=a, g=b, x=rx.care(a, b, q).x, q=q).r).max() < bound


@pytest.mark.parametrize(
    ("modes", "change", "message"),
    [
        ("XAIMGUN", {}, "dico must be one of 'C', 'D', not 'X'"),
        ("CAGMGUN", {}, "e is required with"),
        ("CAIMGUN", {"x": np.eye(3)}, r"x has shape \(3, 3\)"),
    ],
)
def test_bad_arguments_are_named(modes, change, message):
    with pytest.raises(ValueError, match=message):
        sg02cw(*modes, **{**dict.fromkeys("agxq", np.eye(2)), **change})
