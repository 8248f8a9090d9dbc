"""The kernel's shortcuts for `tvlqr` and `kalman`, each at its edge, against high precision."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import linalg, optimize
from support import everyday_models
from support.exact_recursions import exact
from support.recursion_families import arrays_of, gram, in_dtype, regulator, run, seasons, tracker
from support.recursion_promise import norm, share_of_promise

import riccatix as rx
from riccatix._backends import HOST
from riccatix._constants import SOME_UNSWEPT
from riccatix._kernel import cpu
from riccatix._numerics import recursion
from riccatix._operation import Task
from riccatix._routes import launch
from riccatix._signatures import Estimates, FilterSettings, RegulatorSettings

ONE = np.eye(1)
TREND = {"a": [[1, 1], [0, 1]], "c": [[1, 0]], "q": np.diag([0.3, 0.1]), "r": 0.7 * ONE}
TREND["cov"] = 1e6 * np.eye(2)
LINEAR_TERMS = ("drift", "q_linear", "r_linear", "final_linear")


@pytest.fixture
def unswept(monkeypatch):
    """Has an entry for each call in which a member has needed the general path."""
    found, launch = [], cpu.run

    def watched(job, *given):
        summary = launch(job, *given)
        found.extend([job.task.name] if summary & SOME_UNSWEPT else [])
        return summary

    monkeypatch.setattr(cpu, "run", watched)
    return found


def gradients(data, names=None):
    """Those of the sum of `loglik` or of the gains, for each member. This needs only NumPy."""
    found = run(data, throw=False, **({"history": False} if "y" in data else {}))
    batch, given = found.status.shape, arrays_of(data)
    if "y" in data:
        task = Task("filter_derivative", settings=FilterSettings(history=False))
        outer = Estimates(loglik=np.ones_like(found.loglik))
    else:
        task = Task("regulator_derivative", settings=RegulatorSettings(data["steps"]))
        outer = [None, None, np.ones_like(found.gain), None, None, None]
    inputs = task.operation.primal.inputs
    wanted = [m.name for m in inputs if m.name in (names or given)]
    task = task._replace(needs_gradient=tuple(m.name in wanted for m in inputs))

    def with_all_axes(argument):
        array = given.get(argument.name)
        if array is None or array.ndim >= len(argument.axes):
            return array
        return array[None]

    results = launch(HOST, task, (*map(with_all_axes, inputs), *outer))
    pairs = zip(wanted, (m for m in results if m is not None), strict=True)
    return {name: m if batch else m.reshape(given[name].shape) for name, m in pairs}


def gradient_error(data, rng, names=None):
    """The worst relative error of a gradient of `loglik`, along a random direction."""
    errors = []
    for name, gradient in gradients(data, names).items():
        change = rng.choice([-1.0, 1.0], gradient.shape)
        wanted = exact(data, {name: change})["loglik"]
        errors.append(abs(np.vdot(gradient, change) - wanted) / norm(gradient))
    return np.max(errors)


def walk(rng, steps, sensors=1):
    return np.cumsum(rng.standard_normal((steps, sensors)), axis=0)


def slow_convergence(rng):
    """The variance changes by less than 1e-3 of its distance from the limit in each step."""
    model = {"a": ONE, "c": ONE, "q": 1e-7 * ONE, "r": ONE, "cov": 3.1617777e-4 * ONE}
    return model | {"mean": [3], "y": 3 + rng.standard_normal((2000, 1))}


def late_gap(rng):
    y = walk(rng, 400, 2)
    y[300:320], y[350, 1] = np.nan, np.nan
    return TREND | {"c": [[1, 0], [1, 2]], "r": [[1, 0.5], [0.5, 2]], "cov": np.eye(2), "y": y}


def changing_late(name):
    def model(rng):
        series = np.tile(np.asarray(TREND[name], float), (300, 1, 1))
        series[280:] *= 1 - 1e-6
        return TREND | {name: series, "y": walk(rng, 300)}

    model.__name__ = f"late_change_of_{name}"
    return model


def exact_sensors(rng):
    """A diagonal R with zeros, among more sensors than one block takes."""
    data = tracker(rng, 9, 11, 12)
    return data | {"r": np.diag(rng.uniform(1, 2, 11) * (np.arange(11) % 4 > 0))}


def far_travelled(rng):
    """The mean grows to 1e8 deviations of the noise, which each step's likelihood must survive."""
    y = 1e8 * np.linspace(0, 1, 600)[:, None] ** 3 + rng.standard_normal((600, 1))
    return TREND | {"q": np.diag([0.3, 1e5]), "y": y}


def never_forgotten(rng):
    """One state is never measured, and the other has no noise, so the prior stays in both."""
    model = {"a": np.eye(2), "c": [[0.7, 0]], "q": np.diag([0, 1e-3]), "r": ONE}
    return model | {"cov": [[1e3, 30], [30, 1e3]], "mean": [1, 2], "y": walk(rng, 300)}


def vague_prior_after_a_gap(rng):
    y = walk(rng, 60)
    y[:9] = np.nan
    return TREND | {"cov": 1.3e9 * np.eye(2), "y": y}


def seasons_with_gaps(rng):
    return seasons(rng, "float32")


def companion_form(rng):
    """Rows that copy a state in runs of each length, a row of zeros, and a stationary prior."""
    a = np.eye(14, k=1)
    a[[0, 2, 5], 0] = 0.5, -0.2, 0.1
    noise = rng.standard_normal((14, 1))
    q = noise @ noise.T
    cov = linalg.solve_discrete_lyapunov(a, q)
    model = {"a": a, "c": np.eye(1, 14), "q": q, "r": 0.1 * ONE, "cov": (cov + cov.T) / 2}
    return model | {"y": walk(rng, 50), "drift": rng.standard_normal(14)}


def many_sensors(rng):
    return everyday_models.factors(rng, sensors=24, steps=40)


EDGES = [
    slow_convergence,
    late_gap,
    *map(changing_late, "acqr"),
    exact_sensors,
    far_travelled,
    never_forgotten,
    vague_prior_after_a_gap,
    seasons_with_gaps,
    companion_form,
    many_sensors,
]


@pytest.mark.parametrize("model", EDGES)
def test_no_shortcut_costs_digits_or_a_flag(model, unswept, rng):
    data = in_dtype(model(rng), "float64")
    true = exact(data)
    # That is about twelve digits, where `OK` promises eight.
    for history in (True, False):
        assert share_of_promise(data, run(data, history=history), true) < 1e-4
    assert gradient_error(data, rng) < 1e-8
    assert unswept == []


def test_the_gradient_in_an_entry_that_is_zero(rng):
    data = in_dtype(companion_form(rng), "float64")
    found = gradients(data, "ac")
    for name, entry in (("a", (13, 13)), ("a", (7, 2)), ("c", (0, 9))):
        change = np.zeros_like(data[name])
        change[entry] = 1
        assert found[name][entry] == pytest.approx(exact(data, {name: change})["loglik"], rel=1e-10)


def test_a_covariance_that_only_seems_to_have_settled_is_not_ok():
    # Q cancels the growth up to a rounding error, and that error grows.
    data = {"a": 1.1 * ONE, "c": ONE, "q": (1 - 1.1**2) * ONE, "r": ONE, "cov": ONE}
    data = in_dtype(data | {"y": np.full((150, 1), np.nan)}, "float64")
    true = exact(data)
    assert abs(true["cov"][-1] - 1) > 1e-5
    assert share_of_promise(data, run(data), true) < 1


@pytest.mark.parametrize(("offset", "is_swept"), [(1e6, True), (1e11, False)])
def test_the_gradient_along_a_trend(offset, is_swept, unswept, rng):
    # The gradient in C is a small sum of large terms, which only a trial can pass.
    y = offset * np.linspace(1, 2, 500)[:, None] + walk(rng, 500)
    data = in_dtype(TREND | {"y": y, "mean": [offset, offset / 499], "cov": np.eye(2)}, "float64")
    assert gradient_error(data, rng, "cqr") < 1e-7
    assert ("filter_derivative" not in unswept) == is_swept


def test_a_trial_rejects_a_gradient_near_the_optimum_of_data_far_from_zero(unswept):
    rng = np.random.default_rng(0)
    y = 1e6 + walk(rng, 500) + rng.standard_normal((500, 1))
    data = {"a": ONE, "c": ONE, "q": ONE, "cov": ONE, "mean": np.array([1e6]), "y": y}
    best = optimize.brentq(lambda r: gradients(data | {"r": r * ONE}, "r")["r"].item(), 0.1, 10)
    unswept.clear()
    assert gradient_error(data | {"r": (best + 2e-6) * ONE}, rng, "r") < 1e-5
    assert unswept == ["filter_derivative"]


@pytest.mark.parametrize(("missing", "is_swept"), [(0.002, True), (0.2, False)])
def test_many_correlated_sensors_with_gaps(missing, is_swept, unswept, rng):
    data = everyday_models.factors(rng, sensors=20, steps=40)
    data["r"] = data["r"] + 0.5
    data["y"][rng.random(data["y"].shape) < missing] = data["y"][9, 3] = np.nan
    assert share_of_promise(data, run(data), exact(data)) < 1e-4
    assert gradient_error(data, rng, "cr") < 1e-10
    assert (unswept == []) == is_swept


def mixed_filters(rng, n, p, count, steps=40):
    """Members that differ in their zeros, their priors, their gaps and when they settle."""
    data = tracker(rng, n, p, steps, (count,))
    data |= {name: data[name][:, :1] for name in "acqr"}
    data["y"][::2] = rng.standard_normal(data["y"][::2].shape)
    data["a"] *= rng.choice([0.1, 0.9], (count, 1, 1, 1))
    data["a"][::3, :, :-1] = np.eye(n - 1, n, k=1)
    data["c"][::4] *= np.eye(p, n)
    data["r"][1::3] *= np.eye(p)
    data["cov"][::5] *= 1e8
    data["y"][7] += 1e5
    data["r"][2] *= -1e3
    return data


def everything(data):
    found = vars(run(data, throw=False, **({"smooth": True} if "y" in data else {})))
    return found | {f"in {name}": m for name, m in gradients(data).items()}


def assert_same_bits(data, members, count):
    """`members` are the names of the arguments that have a batch axis."""
    together = everything(data)
    for i in range(count):
        alone = everything(data | {name: data[name][i : i + 1] for name in members})
        for name, result in alone.items():
            if result is not None:
                np.testing.assert_array_equal(together[name][i], result[0], f"{name}, member {i}")


@pytest.mark.parametrize(("n", "p"), [(1, 1), (2, 3), (4, 1), (4, 2), (6, 1), (9, 10), (13, 1)])
def test_a_filter_has_the_same_bits_in_a_batch_and_alone(n, p, rng):
    data = mixed_filters(rng, n, p, 27)
    assert_same_bits(data, [*data], 27)


@pytest.mark.parametrize("model", [late_gap, seasons_with_gaps, changing_late("q"), exact_sensors])
def test_a_filter_has_the_same_bits_shared_and_alone(model, rng):
    data = in_dtype(model(rng), "float64")
    data["y"] = data["y"] * rng.standard_normal((45, 1, 1))
    # Some members have other gaps, some need a trial, and some the general path.
    data["y"][[17, 30], 3] = np.nan
    data["y"][[5, 12, 13, 41]] += 1e5
    data["y"][25, 5], data["y"][26] = np.inf, data["y"][26] + 1e12
    assert_same_bits(data, ["y"], 45)


def test_members_that_share_their_model_along_one_axis_only(rng):
    data = in_dtype(late_gap(rng), "float64")
    data["y"] = data["y"] * rng.standard_normal((21, 1, 1))
    scales = np.array([1, 1e-9, 3])[:, None, None, None, None]
    together = everything(data | {"q": scales * data["q"]})
    for i, scale in enumerate(scales.flat):
        for name, result in everything(data | {"q": scale * data["q"]}).items():
            np.testing.assert_array_equal(together[name][i], result, name)


def without_linear_terms(data):
    return {name: m for name, m in data.items() if name not in LINEAR_TERMS}


@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 2), (4, 1), (4, 6), (9, 3)])
def test_a_regulator_is_right_and_has_the_same_bits_in_a_batch_and_alone(n, m, unswept, rng):
    data = without_linear_terms(regulator(rng, n, m, 12, (27,)))
    first = {k: v if k == "steps" else v[0] for k, v in data.items()}
    assert share_of_promise(first, run(first), exact(first)) < 1e-4
    assert unswept == []
    data["final"][::5] *= 1e12
    data["r"][2] *= -1e3
    assert_same_bits(data, [*arrays_of(data)], 27)
    del data["start"]
    assert_same_bits(data, [*arrays_of(data)], 27)


@pytest.mark.parametrize(("n", "m"), [(4, 1), (9, 3)])
def test_a_regulator_has_the_same_bits_for_many_starts_and_for_one(n, m, rng):
    data = without_linear_terms(regulator(rng, n, m, 12))
    data["start"] = rng.standard_normal((37, n))
    data["start"][[3, 11, 20, 21]] *= np.array([0, np.nan, 1e-200, 1e200])[:, None]
    assert_same_bits(data, ["start"], 37)


@pytest.mark.parametrize(("name", "draw"), [("y", tracker), ("start", regulator)])
def test_the_array_code_has_the_same_bits_shared_and_alone(name, draw, monkeypatch, rng):
    monkeypatch.setenv("RICCATIX_KERNEL", "0")
    shapes, factor_weight = [], recursion.factor_weight

    def watched(lib, weight):
        shapes.append(weight.shape[0])
        return factor_weight(lib, weight)

    monkeypatch.setattr(recursion, "factor_weight", watched)
    data = draw(rng)
    starts = data[name] * rng.standard_normal((6, *(1,) * data[name].ndim))
    together = run(data | {name: starts})
    assert set(shapes) == {1}
    for field, result in vars(run(data | {name: starts[4]})).items():
        np.testing.assert_array_equal(getattr(together[4], field), result)


def test_a_trajectory_that_decays_has_no_subnormal_numbers(rng):
    data = {"a": gram(rng, 3, 3) / 20, "b": rng.standard_normal((3, 1)), "q": np.eye(3)}
    data |= {"r": ONE, "start": np.ones(3), "steps": 1000}
    found = run(data)
    assert not ((found.states != 0) & (abs(found.states) < np.finfo(float).tiny)).any()
    assert share_of_promise(data, found, exact(data)) < 1e-4


PEAK_MEMORY = """
import resource, numpy as np, riccatix as rx
y = np.zeros((9, 400_000, 1))
y[:, ::2] = np.nan
def peak(steps):
    rx.kalman(np.eye(6) / 2, np.ones(6), 1, 1, y[:, :steps], cov=1, workers=1)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(peak(100), peak(None))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="other systems count memory differently")
def test_a_shared_sweep_that_is_long_is_not_kept():
    printed = subprocess.check_output([sys.executable, "-c", PEAK_MEMORY], text=True, timeout=60)
    short, long = map(int, printed.split())
    assert long - short < 30_000


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("n", "p"), [(1, 1), (1, 40), (40, 1), (4, 4), (17, 17), (70, 3)])
@pytest.mark.parametrize("steps", [1, 35])
def test_the_sweeps_stay_inside_their_workspace(n, p, steps, dtype, rng):
    """The sanitizers check the bounds. A vague prior, sharing and a trial take the most room."""
    data = tracker(rng, n, p, steps)
    data |= {"cov": 1e6 * data["cov"], "y": 1e4 + data["y"] * rng.standard_normal((9, 1, 1))}
    plant = without_linear_terms(regulator(rng, n, p, steps))
    for given in (data, plant | {"start": np.ones((9, n))}):
        assert all(np.isfinite(m).all() for m in everything(in_dtype(given, dtype)).values())


@pytest.mark.jax
def test_a_shared_result_that_is_never_read_is_not_stored(strict_jax, rng):
    jax = pytest.importorskip("jax")
    plant = without_linear_terms(regulator(rng, 3, 2, 7))
    filtered = tracker(rng, 3, 2, 7)

    def inputs(start):
        return run(plant | {"start": start}).inputs

    def means(y):
        return rx.kalman(**filtered | {"y": y}, history=True).mean

    for function, given, kept in ((inputs, (3,), "7x2"), (means, (7, 2), "7x3")):
        batch = rng.standard_normal((111, *given))
        program = jax.jit(jax.vmap(function))
        text = program.lower(batch).as_text()
        assert f"111x{kept}xf64" in text
        assert not any(f"111x{shape}x" in text for shape in ("7x3x3", "8x3", "7x2x3"))
        np.testing.assert_array_equal(program(batch), function(batch))
