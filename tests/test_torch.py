"""Derivatives in PyTorch, against finite differences."""

import numpy as np
import pytest
from families import member, plain, with_failures, with_g

import riccatix as rx

pytestmark = pytest.mark.torch


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def as_function(torch, function, data):
    def call(*tensors):
        pairs = zip(data, tensors, strict=True)
        return function(**{k: (m + m.mH) / 2 if k in "qrgx" else m for k, m in pairs})

    return call, [torch.tensor(matrix, requires_grad=True) for matrix in data.values()]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("stabilizing", [True, False])
def test_gradcheck(torch, solve, dtype, stabilizing, rng):
    def results(**data):
        solution = solve(**data, stabilizing=stabilizing)
        return solution.x, solution.gain, solution.poles.abs().sum()

    data = plain(rng, 2, 2, (2,), e=True, s=True, dtype=dtype)
    assert torch.autograd.gradcheck(*as_function(torch, results, data), fast_mode=True)


def test_second_order_with_g_and_broadcasting(torch, solve, rng):
    data = {**with_g(plain(rng, 2, 2, e=True)), "q": np.array([1.0, 2])[:, None, None]}
    arguments = as_function(torch, lambda **data: solve(**data).x, data)
    assert torch.autograd.gradcheck(*arguments)
    assert torch.autograd.gradgradcheck(*arguments)


def test_the_residual(torch, residual_of, rng):
    data = {**plain(rng, 2, 1, e=True, s=True), "x": np.eye(2)}
    assert torch.autograd.gradcheck(*as_function(torch, lambda **d: residual_of(**d).matrix, data))


def test_failed_members_do_not_poison_a_shared_gradient(torch, kind, solve, rng):
    def gradient(data):
        weight = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
        solution = solve(**{**data, "q": weight * torch.tensor(data["q"])}, throw=False)
        solution.gain[solution.ok].square().sum().backward()
        return weight.grad.item()

    data = with_failures(rng, kind)
    assert gradient(data) == pytest.approx(gradient(member(data, [0, 6, 7])), rel=1e-12)


def test_vmap_of_grad(torch, rng):
    a, b, q, r = map(torch.tensor, plain(rng, 3, 1, (4,)).values())
    found = torch.func.vmap(torch.func.grad(lambda *data: rx.dare(*data).x.sum()))(a, b, q, r)
    (wanted,) = torch.autograd.grad(rx.dare(a.requires_grad_(), b, q, r).x.sum(), a)
    torch.testing.assert_close(found, wanted)


def test_lazy_conjugates_keep_their_sign(torch, rng):
    data = plain(rng, 2, 1, dtype=complex)
    found = rx.care(**{name: torch.tensor(matrix).conj() for name, matrix in data.items()})
    np.testing.assert_allclose(found.x.numpy(), rx.care(**data).x.conj())
