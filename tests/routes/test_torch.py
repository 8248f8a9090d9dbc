"""Derivatives in PyTorch, against finite differences."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.families import member, plain, with_failures, with_g

import riccatix as rx
from riccatix._backends import backend_of
from riccatix.compat import control, slicot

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


@pytest.fixture(params=["kernel", "array code"])
def tensor_route(request, torch, monkeypatch):
    """CPU tensors on the kernel, or on the route that CUDA tensors take without CuPy."""
    if request.param == "array code":
        monkeypatch.setattr(backend_of(torch.ones(())), "on_cpu", False)


def test_forward_mode(torch, solve, rng):
    def results(**data):
        solution, residual = solve(**data), rx.dare_residual(data["q"], **data)
        return solution.x, solution.gain, solution.poles.abs().sum(), residual.matrix

    arguments = as_function(torch, results, plain(rng, 2, 1, (2,), e=True, s=True))
    assert torch.autograd.gradcheck(*arguments, check_forward_ad=True, fast_mode=True)


def test_transforms_beside_constant_tensors(torch):
    func, identity = torch.func, torch.eye(2, dtype=torch.float64)

    def loss(a):
        return rx.care(a, identity, identity, identity).x.sum()

    a = torch.tensor([[1.0, 0.3], [0, -1]], dtype=torch.float64)
    wanted = torch.autograd.functional.jacobian(loss, a)
    for transform in (func.grad, func.jacrev, func.jacfwd):
        torch.testing.assert_close(transform(loss)(a), wanted)
    torch.testing.assert_close(func.vmap(func.grad(loss))(a.expand(3, 2, 2))[2], wanted)
    torch.testing.assert_close(func.hessian(loss)(a), torch.autograd.functional.hessian(loss, a))


#: Functions of one number, and their second and third derivatives at 3.
KNOWN = {
    "x": (lambda a: rx.care(a, 1.0, 16.0).x[0, 0], 16 / 125, -144 / 3125),
    "poles": (lambda q: rx.care(3.0, 1.0, q + 4).poles.real[0], 1 / 256, -3 / 8192),
    "residual": (lambda x: rx.care_residual(x * x, 0.0, 1.0, 1.0).matrix[0, 0], -108, -72),
    "sg02cw": (
        lambda x: slicot.sg02cw(*"CAIMGUN", a=[[0]], g=[[1]], x=[[x * x]], q=[[1]]).r[0, 0],
        -108,
        -72,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_higher_derivatives_in_every_mode(torch, name):
    (function, second, third), at = KNOWN[name], torch.tensor(3.0, dtype=torch.float64)
    modes = torch.func.jacfwd, torch.func.jacrev
    for outer, inner in itertools.product(modes, modes):
        assert outer(inner(function))(at).item() == pytest.approx(second)
    for mode in modes:
        assert mode(mode(mode(function)))(at).item() == pytest.approx(third)


def has_full_products(torch):
    if torch.__version__ < "2.9":
        return torch.get_float32_matmul_precision() == "highest"
    return torch.backends.mkldnn.matmul.fp32_precision == "ieee"


@pytest.mark.usefixtures("tensor_route")
@pytest.mark.parametrize("lowered", ["bfloat16", "float16", "matmul"])
def test_autocast_and_fast_products_change_nothing(torch, lowered, request, rng):
    data = plain(rng, 6, 2, (3,), e=True, s=True, dtype="float32")
    data = {name: torch.tensor(matrix, requires_grad=True) for name, matrix in data.items()}

    def results():
        solution, residual = rx.dare(**data), rx.care_residual(data["q"], **data)
        gain = control.lqe(
            data["a"], data["b"], data["s"].mT, np.eye(2, dtype="f"), np.eye(2, dtype="f")
        )[0]
        terms = slicot.sg02cw(*"DAIMDUN", a=data["a"], g=data["b"], x=data["q"], q=data["q"])
        found = [solution.x, solution.gain, solution.poles.abs(), residual.matrix, gain, terms.r]
        return found, torch.autograd.grad(sum(part.sum() for part in found), [*data.values()])

    wanted = results()
    if lowered == "matmul":
        request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
        torch.set_float32_matmul_precision("medium")
        with backend_of(data["a"]).computing():
            assert has_full_products(torch)
        found = results()
        assert torch.get_float32_matmul_precision() == "medium"
    else:
        with torch.autocast("cpu", getattr(torch, lowered)):
            found = results()
    torch.testing.assert_close(found, wanted, rtol=0, atol=0)


def test_one_thread_does_not_restore_the_precision_under_another(torch, request):
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision("medium")
    first, second = (backend_of(torch.ones(())).computing() for _ in range(2))
    with ThreadPoolExecutor(1) as other:
        other.submit(first.__enter__).result()
        with second:
            other.submit(first.__exit__, None, None, None).result()
            assert has_full_products(torch)
    assert torch.get_float32_matmul_precision() == "medium"


@pytest.mark.usefixtures("tensor_route")
def test_failures_and_hard_gradients_on_each_route(torch, rng):
    data = with_failures(rng, "care")
    found = rx.care(**{name: torch.tensor(matrix) for name, matrix in data.items()}, throw=False)
    assert found.status.tolist() == rx.care(**data, throw=False).status.tolist()
    r = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    rx.care(np.diag(np.arange(1.0, 9)), np.ones(8), 1, r).x.trace().backward()
    assert r.grad.item() == pytest.approx(4.815e10, rel=1e-3)


def test_poles_that_were_read_without_gradients_still_have_them(torch):
    q = torch.tensor(16.0, requires_grad=True)
    solution = rx.care(3.0, 1.0, q)
    with torch.no_grad():
        assert solution.poles.item() == -5
    solution.poles.real.sum().backward()
    assert q.grad.item() == pytest.approx(-0.1)


def test_an_unmasked_failure_has_no_gradient(torch):
    q = torch.tensor(16.0, requires_grad=True)
    rx.care(3.0, 0.0, q, throw=False).x.sum().backward()
    assert q.grad.isnan()


@pytest.mark.parametrize("dynamic", [False, True])
def test_compiling_in_one_graph(torch, dynamic, rng):
    a, b, q, _ = (torch.tensor(m, requires_grad=True) for m in plain(rng, 3, 2, (4,)).values())

    def loss(a, b, q):
        solution = rx.dare(a, b, q, 2.0)
        x = torch.where(solution.ok[:, None, None], solution.x, 0)
        others = rx.care_residual(x, a, b, q).relative.sum() + rx.dlyap(a / 9, q).x.sum()
        return x.sum() + solution.gain.sum() + solution.poles.abs().sum() + others

    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager", dynamic=dynamic)
    found, wanted = (torch.autograd.grad(f(a, b, q), (a, b, q)) for f in (compiled, loss))
    torch.testing.assert_close(found, wanted)


def test_the_meta_device(torch):
    a = torch.empty(5, 3, 3, device="meta", requires_grad=True)
    solution = rx.care(a, np.ones((3, 2), "float32"), 1)
    assert (solution.gain.shape, solution.gain.device.type) == ((5, 2, 3), "meta")
    assert solution.poles.dtype == torch.complex64
    assert torch.autograd.grad(solution.x.sum(), a)[0].shape == a.shape


@pytest.mark.parametrize("size", [0.1, 3], ids=["stable", "unstable"])
def test_second_order_of_a_lyapunov_equation(torch, size, rng):
    data = plain(rng, 2, 1, e=True)
    data = {"a": size * data["a"] - 0.5 * data["e"], "q": data["q"], "e": data["e"]}
    arguments = as_function(torch, lambda **data: rx.dlyap(**data).x, data)
    assert torch.autograd.gradcheck(*arguments)
    assert torch.autograd.gradgradcheck(*arguments)


@pytest.mark.parametrize("half", ["bfloat16", "float16"])
def test_half_precision_counts_as_single(torch, half, rng):
    a, b, root, _ = (torch.tensor(m) for m in plain(rng, dtype="float32").values())
    with torch.autocast("cpu", getattr(torch, half)):
        q = root.requires_grad_() @ root
        q = q * (1 + torch.finfo(q.dtype).eps * torch.ones_like(q).triu())
        found = rx.dare(a, b, q).x
    assert (q.dtype, found.dtype) == (getattr(torch, half), torch.float32)
    torch.testing.assert_close(found, rx.dare(a, b, (q.float() + q.float().mT) / 2).x)
    assert torch.autograd.grad(found.sum(), root)[0].isfinite().all()
    with pytest.warns(rx.RiccatiWarning, match="q is not symmetric"):
        rx.dare(a, b, q.triu(), throw=False)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_the_old_tracer_is_refused(torch):
    with pytest.raises(RuntimeError, match=r"torch\.jit\.trace cannot record"):
        torch.jit.trace(lambda q: rx.care(3.0, 1.0, q).gain, torch.tensor(7.0))


def test_vmap_returns_the_results(torch, rng):
    a, b, q, _ = (torch.tensor(m) for m in plain(rng, 3, 2, (4,)).values())

    def both(a, q):
        return rx.dare(a, b[0], 2.0), rx.lyap(a, q), rx.care_residual(q, a, b[0], q)

    for found, wanted in zip(torch.vmap(both)(a, q), both(a, q), strict=True):
        assert type(found) is type(wanted)
        for name in {"x", "gain", "ok", "poles", "matrix", "norms"} & set(dir(found)):
            torch.testing.assert_close(getattr(found, name), getattr(wanted, name))


@pytest.mark.parametrize("as_tensors", [False, True])
def test_a_data_loader_stacks_solutions(torch, as_tensors, rng):
    a, b, _, _ = (torch.tensor(m) if as_tensors else m for m in plain(rng, 3, 2, (4,)).values())
    items = [rx.care(matrix, b[0], 1.0) for matrix in a]
    _, second = torch.utils.data.DataLoader(items, batch_size=2)
    wanted = rx.care(a[2:], b[0], 1.0)
    np.testing.assert_array_equal(second.gain, wanted.gain)
    np.testing.assert_allclose(second[1].poles, wanted[1].poles)


# PyTorch 2.7 warns of any constant tensor in an exported program.
@pytest.mark.filterwarnings("ignore:.*get_attr")
def test_exporting_a_module_that_returns_a_solution(torch):
    class Design(torch.nn.Module):
        def forward(self, q):
            return rx.care(3.0, 1.0, q)

    exported = torch.export.export(Design(), (torch.tensor(7.0),), strict=False)
    assert exported.module()(torch.tensor(16.0)).x.item() == 8
