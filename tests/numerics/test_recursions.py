"""The values of `tvlqr` and `kalman`, against high precision, peers and closed forms."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import linalg
from support.cases import error_of
from support.exact_recursions import exact, worst_error
from support.families import plain
from support.recursion_families import HARD, arrays_of, in_dtype, regulator, run, seasons, tracker

import riccatix as rx
from riccatix._operation import map_present

DTYPES = ["float64", "float32"]
both = pytest.mark.parametrize("draw", [regulator, tracker])


def promise(dtype):
    return np.finfo(dtype).eps ** 0.5


def member(data, index):
    return data | {name: m[index] for name, m in arrays_of(data).items()}


@both
@pytest.mark.parametrize("dtype", DTYPES)
def test_every_backend_has_the_digits(draw, dtype, backend, rng):
    data = in_dtype(draw(rng, batch=(2,)), dtype)
    options = {k: m for k, m in data.items() if k == "steps"}
    found = backend.call(lambda **given: run(given), arrays_of(data), **options)
    assert backend.owns(found.status)
    on_host = type(found)(*map_present(backend.get, vars(found).values()))
    assert on_host.failed_step.tolist() == [-1, -1]
    assert worst_error(on_host[1], exact(member(data, 1))) < 200 * np.finfo(dtype).eps


@both
@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 7), (8, 8), (13, 3), (33, 9), (45, 2)])
def test_other_sizes_alone_and_in_a_batch(draw, n, m, rng):
    data = draw(rng, n, m, 3, (27,))
    together, alone = run(data, workers=1), run(member(data, 26))
    assert worst_error(alone, exact(member(data, 26))) < 1e-11
    for name, field in vars(alone).items():
        np.testing.assert_array_equal(field, getattr(together[26], name))
    x = together.cov if draw is tracker else together.x
    np.testing.assert_array_equal(x, x.mT)


@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize("family", HARD)
@pytest.mark.parametrize("dtype", DTYPES)
def test_problems_that_cancel_heavily_are_ok_and_right(family, dtype, rng):
    for _ in range(3):
        data = in_dtype(family(rng, dtype), dtype)
        assert worst_error(run(data), exact(data)) < promise(dtype)


@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize("dtype", DTYPES)
def test_no_prior_is_so_vague_that_an_ok_is_wrong(dtype, rng):
    data, statuses = seasons(rng, dtype), []
    data["y"] = data["y"][:20]
    for digits in range(2, 38, 3):
        given = in_dtype(data | {"cov": 10.0**digits * np.eye(13)}, dtype)
        found = run(given, throw=False)
        statuses.append(int(found.status))
        assert found.status != rx.Status.OK or worst_error(found, exact(given)) < promise(dtype)
    assert statuses[:5] == [rx.Status.OK] * 5
    assert rx.Status.INACCURATE in statuses
    assert statuses[-1] != rx.Status.OK


@pytest.mark.usefixtures("kernel_on_and_off")
@both
def test_the_units_of_the_states_do_not_matter(draw, rng):
    data, u = draw(rng, 4, 2, 8), 2.0 ** np.array([-30, 0, 11, 25])
    v = u[:, None] * u
    factors = {
        "a": u[:, None] / u,
        "b": u[:, None],
        "c": 1 / u,
        "drift": u,
        "start": u,
        "mean": u,
        "cov": v,
    }
    factors |= (
        {"q": v}
        if draw is tracker
        else {
            "q": 1 / v,
            "final": 1 / v,
            "s": 1 / u[:, None],
            "q_linear": 1 / u,
            "final_linear": 1 / u,
        }
    )
    found = run({name: m * factors.get(name, 1) for name, m in data.items()})
    name, back = ("cov", 1 / v) if draw is tracker else ("x", v)
    np.testing.assert_allclose(getattr(found, name) * back, getattr(run(data), name), rtol=1e-10)


@pytest.mark.usefixtures("kernel_on_and_off")
def test_the_trajectory_solves_the_optimality_conditions(rng):
    n, m, steps = 3, 2, 6
    data = regulator(rng, n, m, steps)
    blocks = [
        np.block([[q, s], [s.T, r]])
        for q, s, r in zip(data["q"], data["s"], data["r"], strict=True)
    ]
    hessian = linalg.block_diag(*blocks, data["final"])
    slope = np.concatenate(
        [np.hstack([data["q_linear"], data["r_linear"]]).ravel(), data["final_linear"]]
    )
    dynamics = np.zeros(((steps + 1) * n, len(slope)))
    for t in range(steps + 1):
        dynamics[t * n : (t + 1) * n, t * (n + m) : t * (n + m) + n] = np.eye(n)
        if t:
            dynamics[t * n : (t + 1) * n, (t - 1) * (n + m) : t * (n + m)] = -np.hstack(
                [data["a"][t - 1], data["b"][t - 1]]
            )
    system = np.block([[hessian, dynamics.T], [dynamics, np.zeros((len(dynamics),) * 2)]])
    wanted = np.linalg.solve(system, np.concatenate([-slope, data["start"], data["drift"].ravel()]))
    found = run(data)
    path = np.concatenate([np.hstack([found.states[:-1], found.inputs]).ravel(), found.states[-1]])
    assert error_of(path, wanted[: len(path)]) < 1e-13


@pytest.mark.usefixtures("kernel_on_and_off")
def test_the_filter_agrees_with_statsmodels(rng):
    module = pytest.importorskip("statsmodels.tsa.statespace.kalman_filter")
    data = tracker(rng, 4, 3, 30)
    data["y"][7] = np.nan
    peer = module.KalmanFilter(3, 4, selection=np.eye(4))
    peer.bind(data["y"])
    names = {
        "transition": "a",
        "design": "c",
        "state_cov": "q",
        "obs_cov": "r",
        "state_intercept": "drift",
    }
    for theirs, ours in names.items():
        peer[theirs] = np.moveaxis(data[ours], 0, -1)
    peer.initialize_known(data["mean"], data["cov"])
    wanted, found, last = peer.filter(), run(data), run(data, history=False)
    assert found.loglik == last.loglik == pytest.approx(wanted.llf, rel=1e-12)
    assert error_of(found.mean, wanted.filtered_state.T) < 1e-12
    assert error_of(found.cov, wanted.filtered_state_cov.T) < 1e-12
    np.testing.assert_array_equal(last.cov, found.cov[-1])


@pytest.mark.usefixtures("kernel_on_and_off")
def test_both_converge_to_dare(rng):
    a, b, q, r = plain(rng, 4, 2).values()
    steady = rx.dare(a, b, q, r)
    assert error_of(rx.tvlqr(a, b, q, r, steps=400).gain[0], steady.gain) < 1e-13
    assert error_of(rx.tvlqr(a, b, q, r, steps=3, final=steady.x).x[0], steady.x) < 1e-14
    cov = rx.kalman(a.T, b.T, q, r, np.zeros((400, 2)), cov=1).cov
    assert error_of(a.T @ cov @ a + q, steady.x) < 1e-13


@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize("dtype", DTYPES)
def test_free_inputs_and_perfect_sensors(dtype, rng):
    for draw in (regulator, tracker):
        data = {k: m for k, m in draw(rng, 3, 2, 8).items() if k != "s"}
        data = in_dtype(data | {"r": np.zeros((2, 2))}, dtype)
        assert worst_error(run(data), exact(data)) < promise(dtype)
    # Here the state is known exactly after each measurement, and is brought to rest exactly.
    y = rng.standard_normal(9).astype(dtype)
    walk = rx.kalman(1, 1, 3, 0, y, cov=3, history=True)
    assert abs(walk.cov).max() < 1e-14
    steps = np.diff(y.astype(float), prepend=0)
    assert walk.loglik == pytest.approx(-np.sum(steps**2 / 3 + np.log(6 * np.pi)) / 2, rel=1e-6)
    plan = rx.tvlqr(
        np.array([[1, 0.3], [0, 1]], dtype),
        [0, 1],
        np.diag([1, 0]),
        0,
        steps=6,
        final=1,
        start=[1, 0],
    )
    assert abs(plan.states[2:5]).max() < 1e-14


@pytest.mark.usefixtures("kernel_on_and_off")
def test_process_noise_that_a_sum_in_single_precision_would_lose():
    y = np.full(300, np.nan, np.float32)
    found = rx.kalman(1, 1, 2.0**-26, 1, y, cov=1)
    assert found.loglik == 0
    assert found.cov == np.float32(1 + 299 * 2.0**-26) != 1


@pytest.mark.usefixtures("kernel_on_and_off")
def test_a_bad_problem_costs_the_others_nothing(rng):
    data = regulator(rng, steps=6, batch=(30,))
    clean = run(data)
    data["r"][1, [1, 4]] = -1e3 * np.eye(2)
    data["b"][2, 3] = data["r"][2, 3] = 0
    data["q"][3, 2, 0, 1] = data["start"][4, 0] = np.nan
    data["a"][5, 1:] *= 1e200
    data["b"][5] = 0
    with pytest.raises(rx.RiccatiError, match="not positive definite at step 4") as caught:
        run(data)
    found = caught.value.solution
    assert found.status[:7].tolist() == [0, 3, 3, 5, 5, 6, 0]
    assert found.failed_step[:7].tolist() == [-1, 4, 3, 2, 0, 5, -1]
    for name in ("x", "x_linear", "gain", "offset", "states", "inputs"):
        assert np.isnan(getattr(found, name)[1:6]).all()
        np.testing.assert_array_equal(getattr(found, name)[6:], getattr(clean, name)[6:])


@pytest.mark.usefixtures("kernel_on_and_off")
def test_a_bad_filter_costs_the_others_nothing(rng):
    data = tracker(rng, steps=6, batch=(5,))
    clean = run(data)
    data["r"][1, 2], data["y"][1, 2] = 0, 1
    data["c"][1, 2] = np.round(data["c"][1, 2, 0] * 8) * np.array([[1], [3]])
    data["y"][2, 3, 0], data["a"][3, 4, 0, 0] = np.inf, np.nan
    found = run(data, throw=False)
    assert found.status.tolist() == [0, 4, 5, 5, 0]
    assert found.failed_step.tolist() == [-1, 2, 3, 4, -1]
    assert np.isnan(found.loglik[1:4]).all()
    assert np.isnan(found.cov[1:4]).all()
    np.testing.assert_array_equal(found.mean[::4], clean.mean[::4])
    assert "Index 1, SINGULAR: the innovation's covariance" in found.explain()


@pytest.mark.usefixtures("kernel_on_and_off")
def test_a_state_that_a_huge_barrier_pins_is_not_taken_for_zero(rng):
    statuses = set()
    for digits in range(4, 26, 3):
        data = regulator(rng, 1, 2, 8)
        data["q"][[1, 3, 4, 7]] += 10.0**digits
        found = run(data, throw=False)
        statuses.add(int(found.status))
        assert not found.ok or worst_error(found, exact(data)) < promise("float64")
    assert statuses == {rx.Status.OK, rx.Status.INACCURATE}


@pytest.mark.usefixtures("kernel_on_and_off")
def test_a_plant_that_starts_at_its_target_stays_there():
    a, target = [[1, 0.1], [0, 1]], np.array([3.7, 0])
    found = rx.tvlqr(a, [0.005, 0.1], 1, steps=20, q_linear=-target, start=target)
    assert abs(found.inputs).max() < 1e-14
    assert abs(found.states - target).max() < 1e-14


@pytest.mark.usefixtures("kernel_on_and_off")
def test_redundant_inputs_that_cost_next_to_nothing(rng):
    for _ in range(4):
        data, seen = regulator(rng, 5, 3, 8), rng.integers(1, 5, (5, 1)) / 4
        data |= {
            "q": seen @ seen.T,
            "final": seen @ seen.T,
            "r": 1e-21 * data["r"],
            "s": 0 * data["s"],
        }
        data = in_dtype(data, "float32")
        assert worst_error(run(data), exact(data)) < promise("float32")


def test_a_long_filter_needs_no_memory_for_its_steps(rng):
    y = rng.standard_normal(100_000)
    tracemalloc.start()
    found = rx.kalman(np.eye(6), np.eye(6)[0], 0, 1, y, cov=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < y.nbytes / 4
    assert found.mean[0] == pytest.approx(y.sum() / (1 + len(y)), rel=1e-9)


INTERRUPTED = """
import signal, threading, numpy as np, riccatix as rx
# A process that was started in the background ignores Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
try:
    rx.kalman(np.eye(400) / 2, np.ones(400), 1, 1, np.zeros((2, 1_000_000, 1)), cov=1, workers=2)
except KeyboardInterrupt:
    print("heard")
"""


def test_ctrl_c_is_heard_inside_a_member_that_would_take_an_hour():
    assert (
        subprocess.check_output([sys.executable, "-c", INTERRUPTED], text=True, timeout=60)
        == "heard\n"
    )
