"""The result types, and what importing and configuring do."""

import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pytest
from support import STORED
from support.families import with_failures

import riccatix as rx


def run_python(code):
    return subprocess.check_output([sys.executable, "-c", code], text=True)


def test_a_solution_is_immutable_and_has_a_short_repr():
    solution = rx.care(3, 1, 16)
    assert repr(solution) == "Solution(n=1, float64, OK, residual=0.0e+00)"
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.x = 0


def test_an_error_and_its_solution_survive_pickling(rng):
    with pytest.raises(rx.RiccatiError) as caught:
        rx.care(**with_failures(rng, "care"))
    loaded = pickle.loads(pickle.dumps(caught.value))
    assert str(loaded) == str(caught.value)
    for name in ("x", "gain", "status", "residual", "error", "used_qz", "poles"):
        np.testing.assert_equal(
            getattr(loaded.solution, name), getattr(caught.value.solution, name)
        )


def test_a_solution_stored_in_format_1_opens():
    # rx.care(3, 1, [[[16]], [[7]]], e=2). Never rewrite this file: add one for each new format.
    solution = pickle.loads((STORED / "solution_format_1.pickle").read_bytes())
    np.testing.assert_allclose(solution.x.ravel(), [4, 3.5])
    np.testing.assert_allclose(solution.poles.ravel(), [-2.5, -2])
    assert solution.ok.all()


def test_a_solution_stored_in_format_2_opens():
    # rx.care(3, [[[1]], [[0]]], 16, s=0, throw=False). Never rewrite this file.
    solution = pickle.loads((STORED / "solution_format_2.pickle").read_bytes())
    np.testing.assert_allclose(solution.x.ravel(), [8, np.nan])
    assert solution[0].poles == -5
    assert "the unstable mode at 3 cannot be reached" in solution.explain()


def test_a_solution_of_format_1_can_be_indexed_and_stored_again():
    solution = pickle.loads((STORED / "solution_format_1.pickle").read_bytes())
    assert pickle.loads(pickle.dumps(solution[1])).poles == -2
    assert solution.explain() == "All 2 equations are OK."


def test_explain_gives_the_text_of_the_error_or_the_warning(rng):
    data = with_failures(rng, "dare")
    with pytest.raises(rx.RiccatiError) as caught:
        rx.dare(**data)
    assert rx.dare(**data, throw=False).explain() == str(caught.value)
    with pytest.warns(rx.RiccatiWarning) as warned:
        solution = rx.care(0, 1, 0)
    assert solution.explain() == str(warned[0].message)


def test_a_solution_is_no_tuple(rng):
    solution = rx.care(3, 1, 16)
    with pytest.raises(TypeError, match=r"\.x, \.gain and \.poles"):
        _, _, _ = solution
    empty = rx.care(np.zeros((0, 1, 1)), 1, 1)
    assert solution
    assert empty
    assert len({solution, empty}) == 2
    batch = rx.care([[[3]], [[0]]], 1, 16)
    assert [member.x.item() for member in batch] == [8, 4]
    assert batch[[1, 1, 0]].poles.ravel().tolist() == [-4, -4, -5]
    assert batch[None].gain.shape == (1, 2, 1, 1)


def test_a_status_is_still_an_integer():
    codes = np.array([0, 3])
    assert (
        (codes == rx.Status.NO_SOLUTION).tolist()
        == np.equal(codes, rx.Status(3)).tolist()
        == [0, 1]
    )
    assert (codes > rx.Status.OK).tolist() == (codes - rx.Status.OK > 0).tolist() == [0, 1]
    assert {0: "found"}[rx.Status.OK] == "found"
    assert rx.Status.OK != "OK"
    assert pickle.loads(pickle.dumps(rx.Status.MARGINAL)) is rx.Status.MARGINAL


def test_numpy_arrays_import_no_other_library():
    code = "import sys, riccatix as rx; rx.care(1, 1, 1); rx.dare_residual(1, 1, 1, 1)"
    code += "; print(*sys.modules)"
    assert not {"jax", "cupy", "torch", "dask", "scipy", "tqdm"} & set(run_python(code).split())


@pytest.mark.parametrize("number", [1, 2])
def test_a_stored_residual_opens(number):
    # rx.care_residual(x=2, a=0, b=1, q=1). Never rewrite these files.
    stored = pickle.loads((STORED / f"residual_format_{number}.pickle").read_bytes())
    assert (stored.matrix, stored.closed_loop, stored.relative) == (-3, -2, 0.6)


@pytest.mark.parametrize("result", [rx.care(3, 1, 16), rx.care_residual(2, 0, 1, 1)])
def test_a_result_from_a_newer_release_is_refused(result):
    state = result.__getstate__() | {"format": 99}
    with pytest.raises(ValueError, match="stored by a newer riccatix"):
        object.__new__(type(result)).__setstate__(state)
