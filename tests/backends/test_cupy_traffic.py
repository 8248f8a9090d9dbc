"""What crosses between host and device, counted by the CuPy double."""

import numpy as np
import pytest
from support import cupy_double
from support.cupy_double import traffic
from support.families import member, plain, undetectable

import riccatix as rx
from riccatix._backends.base import Backend
from riccatix.compat.slicot import sg02cw


@pytest.fixture(autouse=True)
def array_route(monkeypatch):
    monkeypatch.setenv("RICCATIX_KERNEL", "0")
    with cupy_double.installed(monkeypatch):
        yield


def counted(function, data, **options):
    arrays = {name: cupy_double.put(matrix) for name, matrix in data.items()}
    traffic.clear()
    return function(**arrays, **options), traffic.copy()


def test_the_double_enforces_the_rules():
    xp, matrix = cupy_double.xp, cupy_double.put(np.zeros((2, 3, 3)), device=0)
    with pytest.raises(TypeError):
        np.asarray(matrix)
    with pytest.raises(TypeError):
        matrix + np.ones(3)
    with pytest.raises(ValueError, match="broadcast"):
        xp.linalg.solve(matrix, matrix[0])
    with pytest.raises(ValueError, match="device"):
        cupy_double.put(np.ones(1), device=1) + 1
    assert xp.linalg.inv(matrix).shape == (2, 3, 3)


def test_waits_do_not_grow_with_the_batch(solve, monkeypatch, rng):
    iterations, iterate = [], Backend.iterate

    def counting(self, step, *rest):
        iterations.append("test before the first step")
        return iterate(self, lambda *given: iterations.append(step) or step(*given), *rest)

    monkeypatch.setattr(Backend, "iterate", counting)
    data = plain(rng, 4, 2, (10,), e=True, s=True)
    _, small = counted(solve, data)
    # Besides the iterations: three questions about the whole batch, and one for each weight.
    assert small["waits"] <= len(iterations) + 4
    _, large = counted(solve, member(data, np.arange(1000) % 10))
    assert large["waits"] == small["waits"]
    assert large["downloaded"] == small["downloaded"] <= 4
    assert large["uploads"] == 0


def test_residuals_never_wait(residual_of, rng):
    data = plain(rng, 4, 2, (10,), e=True, s=True)
    _, seen = counted(residual_of, {"x": data["q"], **data})
    assert seen["waits"] == seen["uploads"] == 0
    given = {"a": data["a"], "e": data["e"], "g": data["b"], "x": data["q"], "q": data["q"]}
    _, seen = counted(lambda **arrays: sg02cw(*"DNGMDUT", **arrays), given)
    assert seen["waits"] == seen["uploads"] == 0


def test_only_members_that_need_qz_travel_and_only_once(rng):
    data = plain(rng, 4, 2, (200,))
    data["b"][[3, 77]], data["a"][[3, 77]] = 0, 2 * np.eye(4)
    _, clean = counted(rx.dare, member(data, [0]), throw=False)
    solution, seen = counted(rx.dare, data, throw=False)
    assert np.flatnonzero(solution.used_qz.get()).tolist() == [3, 77]
    assert (seen["downloads"] - clean["downloads"], seen["uploads"]) == (1, 1)
    assert seen["downloaded"] - clean["downloaded"] == sum(m[[3, 77]].size for m in data.values())


def test_qz_takes_one_trip(kind, solve, rng):
    data = undetectable(rng, kind)
    solution, seen = counted(solve, data, method="qz")
    assert seen["uploads"] == 1
    np.testing.assert_allclose(solution.x.get(), solve(**data).x, atol=1e-13)


def test_chunks_follow_the_free_memory(monkeypatch, rng):
    data = plain(rng, 4, 2, (600,))
    monkeypatch.setattr(cupy_double.state, "free_bytes", 2_000_000)
    chunks, inverse = [], cupy_double.xp.linalg.inv
    monkeypatch.setattr(
        cupy_double.xp.linalg, "inv", lambda m: chunks.append(m.shape[0]) or inverse(m)
    )
    solution, _ = counted(rx.dare, data)
    assert 50 < max(chunks) < 150
    np.testing.assert_allclose(solution.x.get(), rx.dare(**data).x, rtol=1e-12)
