"""The kernel's own parts: eigenvalues, evidence, and agreement with its Python twins."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import PROJECT
from support.cases import error_of
from support.families import plain, unstabilizable
from support.processor import widest_instruction_set
from support.promises import design_or_none, pole_error

import riccatix as rx
from riccatix._kernel import cpu
from riccatix._numerics import rules

SOURCE = PROJECT / "src/riccatix/_kernel/cpp"


def test_the_method_page_lists_every_rule():
    names = re.findall(r"^def (\w+)", Path(rules.__file__).read_text("utf-8"), re.MULTILINE)
    page = (SOURCE.parents[3] / "docs/method.md").read_text("utf-8")
    assert [name for name in names if f"`{name}`" not in page] == [] != names


def cyclic(rng, n):
    """The usual shifts make no progress on it."""
    return np.roll(np.eye(n), 1, axis=0)


def graded(rng, n):
    units = 10 ** rng.uniform(-9, 9, n)
    return rng.standard_normal((n, n)) * units / units[:, None]


def reducible(rng, n):
    return rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.3) + np.diag(np.arange(n))


def repeated(rng, n):
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return basis * (np.arange(n) % 2) @ basis.T


def dense(rng, n):
    return rng.standard_normal((n, n))


@pytest.mark.parametrize(
    "family", [cyclic, graded, reducible, repeated, dense], ids=lambda f: f.__name__
)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 7, 12, 33, 50])
def test_eigenvalues_against_lapack(family, n, monkeypatch, rng):
    a = np.array([family(rng, n) for _ in range(50 if n < 40 or family is repeated else 2)])
    wanted = np.linalg.eigvals(a)
    shift = 2 * abs(wanted).max(axis=-1, keepdims=True) + 1
    solution = rx.lyap(a - shift[..., None] * np.eye(n), 0)
    monkeypatch.delattr("riccatix._routes.array_code.rescue")
    assert max(map(pole_error, solution.poles, wanted - shift)) < 1e-11


def test_a_member_s_poles_do_not_depend_on_its_batch(solve, rng):
    data = plain(rng, 9, 3, (60,))
    together = solve(**data).poles
    np.testing.assert_array_equal(together[7], solve(**{k: m[7] for k, m in data.items()}).poles)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_triple_pole_is_right_too(dtype, route):
    # (s + 1)^3 is the stable factor of (1 - s^2)^3.
    found = rx.care(np.eye(3, k=1, dtype=dtype), [0, 0, 1], np.diag([1, 3, 3]), **route).poles
    assert abs(found + 1).max() < 1e-6


def test_a_missed_mode_is_refused_without_qz(kind, solve, rng):
    found = [solve(**unstabilizable(rng, kind), throw=False) for _ in range(100)]
    assert all(solution.status == rx.Status.NO_SOLUTION for solution in found)
    assert sum(solution.used_qz for solution in found) <= 2


def test_a_sweep_over_gamma_is_decided_without_qz(kind, solve, monkeypatch, rng):
    data = plain(rng, 4, 2)
    data["r"] = np.linspace(0.05, 4, 200)[:, None, None] ** 2 * np.diag([-1, 0]) + np.diag([0, 1])
    found = solve(**data, throw=False)
    np.testing.assert_array_equal(found.status, solve(**data, method="qz", throw=False).status)
    refused = np.flatnonzero(found.status == rx.Status.NO_SOLUTION)
    assert len(refused) > 10
    assert found.used_qz[refused].sum() <= 1
    assert design_or_none(kind, data | {"r": data["r"][refused[-1]]}) is None


def test_a_free_state_is_split_off_exactly(kind, solve, rng):
    core = plain(rng, 3, 2, (40,))
    a = np.pad(core["a"], [(0, 0), (0, 1), (0, 1)])
    a[:, 3] = [1, 0.5, 0, kind == "dare"]
    b, q = np.pad(core["b"], [(0, 0), (0, 1), (0, 0)]), np.pad(core["q"], [(0, 0), (0, 1), (0, 1)])
    # Nothing drives the free state of the first member, so it has no maximal solution.
    a[0, 3, :3] = 0
    found = solve(a, b, q, core["r"], throw=False)
    assert found.status.tolist() == [rx.Status.NO_SOLUTION] + [rx.Status.MARGINAL] * 39
    assert not found.used_qz[1:].any()
    assert not found.x[1:, 3].any()
    assert error_of(found.x[1:, :3, :3], solve(**core).x[1:]) < 3e-16


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("limit", ["baseline", "avx2", "avx512"])
def test_each_instruction_set_gives_the_last_digit(solve, limit, dtype, monkeypatch, request, rng):
    request.addfinalizer(lambda: cpu.native.choose_instruction_set(cpu.instruction_set))
    if cpu.native.choose_instruction_set(limit) != limit:
        pytest.skip(f"this processor has no {limit}")
    problems = [plain(rng, n, n // 2, (70,), e=True, s=True, dtype=dtype) for n in (4, 7, 23)]
    found = [solve(**data, method="doubling").x for data in problems]
    monkeypatch.setenv("RICCATIX_KERNEL", "0")
    for data, x in zip(problems, found, strict=True):
        wanted = solve(**data).x
        assert np.linalg.norm(x - wanted) <= np.finfo(dtype).eps * np.linalg.norm(wanted)


def test_the_widest_instruction_set_is_chosen(request):
    if not cpu.native.is_portable:
        pytest.skip("a developer's build has only one")
    request.addfinalizer(lambda: cpu.native.choose_instruction_set(cpu.instruction_set))
    assert cpu.native.choose_instruction_set(None) == widest_instruction_set()


def test_no_binding_returns_a_singleton_without_a_reference():
    # Under Python 3.12's headers these macros take none, and the wheel also runs on 3.11.
    assert "Py_RETURN_" not in "".join(path.read_text("utf-8") for path in SOURCE.rglob("*.?pp"))
