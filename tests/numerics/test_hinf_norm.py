"""The H-infinity norm, against exact arithmetic, closed forms and SLICOT."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from support import PROJECT, cases, exact_gain
from support import gain_families as families

import riccatix as rx
from riccatix import Status
from riccatix._kernel import switched_on

SPRING = {"a": [[0, 1], [-1, -0.2]], "b": [0, 1], "c": [1, 0]}
SPRING_NORM = 1 / (0.2 * 0.99**0.5)


def assert_right(system, found=None):
    found = rx.hinf_norm(**system) if found is None else found
    assert found.ok
    bound = 100 * max(float(found.error), float(np.finfo(found.norm.dtype).eps))
    assert exact_gain.is_within(found.norm, bound, **system)


def in_dtype(system, dtype):
    return {name: m if name == "discrete" else m.astype(dtype) for name, m in system.items()}


def test_the_judge_can_fail():
    system = families.modes([1], [0.1], [1])
    assert exact_gain.is_within(SPRING_NORM, 1e-14, **system)
    assert not exact_gain.is_within(SPRING_NORM * (1 + 1e-13), 1e-14, **system)
    assert not exact_gain.is_within(SPRING_NORM * (1 - 1e-13), 1e-14, **system)
    assert not exact_gain.is_stable(**families.modes([1, 2], [0.1, -1e-9], [1, 1]))


@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize("family", families.FAMILIES)
def test_hard_systems_are_right(family):
    for seed in range(30 if switched_on() else 3):
        assert_right(family(np.random.default_rng(seed)))


@pytest.mark.parametrize("family", families.FAMILIES)
def test_float32_is_right_unless_rounding_made_it_unstable(family):
    for seed in range(8):
        system = in_dtype(family(np.random.default_rng(seed)), "float32")
        found = rx.hinf_norm(**system, throw=False)
        assert {m.dtype for m in (found.norm, found.frequency, found.error)} == {np.dtype("f")}
        if found.status == Status.NO_SOLUTION:
            assert rx.hinf_norm(**in_dtype(system, float), throw=False).norm == np.inf
        elif found.norm > 0:
            assert_right(system, found)


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        # All the Hamiltonian's eigenvalues are wrong, and lie on a ring that is nearly symmetric.
        (families.filter_design, [0, 15]),
        (families.any_edge, [3, 1016]),
        (families.any_edge, [3, 2932]),
        # A crossing is found just outside a bump beside the frequency 0.
        (families.stiff, [1, 431]),
        # A secant that is not held back creeps up on a far valley, or crawls in tiny steps.
        (families.delay_line, [2, 439]),
        (families.stiff, [5, 118]),
        # It is stable, although rounding its entries could change that.
        (families.filter_design, [0, 2600]),
    ],
)
def test_systems_that_mislead_the_search(family, seed):
    assert_right(family(np.random.default_rng(seed)))


@pytest.mark.usefixtures("kernel_on_and_off")
def test_the_reference_systems():
    for record in cases.records("hinf"):
        found = rx.hinf_norm(*(record[name] for name in "abcd"), discrete=record["discrete"])
        assert abs(found.norm / record["norm"] - 1) <= min(100 * found.error, 1e-8), record["id"]


def test_the_sensitivities_of_real_plants_are_ok():
    if not cases.FOLDER:
        pytest.skip("RICCATIX_TEST_CASES names no folder of reference cases")
    with np.load(Path(cases.FOLDER, "plants.npz")) as stored:
        names = {key.split("/")[0] for key in stored}
        plants = [[stored[f"{name}/{part}"] for part in "abc"] for name in names]
    for a, b, c in (plant for plant in plants if len(plant[0]) <= 20):
        k, gain = rx.care(a, b, 1).gain, rx.care(a.T, c.T, 1).gain.T
        identity = np.eye(len(k))
        assert rx.hinf_norm(a - b @ k, b, -k, identity).norm == pytest.approx(1, abs=1e-8)
        loop = np.block([[a, -b @ k], [gain @ c, a - b @ k - gain @ c]])
        assert rx.hinf_norm(loop, np.vstack([b, 0 * b]), np.hstack([0 * k, -k]), identity).norm >= 1


@pytest.mark.parametrize(("n", "m", "p"), [(5, 1, 30), (9, 12, 3), (45, 3, 4), (70, 2, 1)])
def test_other_sizes_agree_with_slicot(n, m, p, discrete, rng):
    slycot = pytest.importorskip("slycot")
    a, b, c, d = (rng.standard_normal((9, *s)) for s in ((n, n), (n, m), (p, n), (p, m)))
    a = a / (1.1 * abs(np.linalg.eigvals(a)).max(axis=-1))[:, None, None] - (1 - discrete) * np.eye(
        n
    )
    e = np.eye(n) + 0.1 * rng.standard_normal((n, n)) / n**0.5
    found = rx.hinf_norm(e @ a, e @ b, c, d, e=e, discrete=discrete)
    for i, norm in enumerate(found.norm):
        given = n, m, p, a[i], np.eye(n), b[i], c[i], d[i]
        assert norm == pytest.approx(
            slycot.ab13dd("CD"[discrete], "I", "N", "D", *given)[0], rel=1e-9
        )
        point = np.exp(1j * found.frequency[i]) if discrete else 1j * found.frequency[i]
        response = c[i] @ np.linalg.solve(point * np.eye(n) - a[i], b[i]) + d[i]
        assert norm == pytest.approx(np.linalg.norm(response, 2), rel=1e-12)


@pytest.mark.parametrize(("forward", "backward"), [(1, 0), (1.5, 0.5)])
def test_a_long_chain_whose_eigenvalues_rounding_scatters_is_ok(forward, backward):
    """A system without negative couplings has its peak at 0."""
    one = np.eye(100)
    a = forward * (np.eye(100, k=-1) - one) + backward * (np.eye(100, k=1) - one)
    found = rx.hinf_norm(a, one[0], one[-1])
    assert found.norm == pytest.approx(-np.linalg.solve(a, one[0])[-1], rel=1e-12)


def test_the_error_of_a_large_reduced_model_is_ok():
    """Above 64 states there is no extended precision, and the two systems cancel to 1e-8."""
    rates = np.linspace(1, 5, 34)
    first = families.system(-np.diag(rates), np.ones((34, 1)), np.ones((1, 34)))
    second = first | {"a": first["a"] * (1 + 2**-27)}
    found = rx.hinf_norm(**families.difference(first, second))
    changes = (-second["a"].diagonal() - rates) / rates / -second["a"].diagonal()
    assert (found.ok, found.norm) == (True, pytest.approx(changes.sum(), rel=1e-9))


@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize(
    ("system", "norm", "frequency"),
    [
        (SPRING, SPRING_NORM, 0.98**0.5),
        (SPRING | {"e": 2}, SPRING_NORM, 0.98**0.5 / 2),
        ({"a": -2, "b": 1, "c": 1}, 0.5, 0),
        ({"a": -1, "b": 1, "c": -1, "d": 3}, 3, np.inf),
        ({"a": 0.5, "b": 1, "c": 1, "discrete": True}, 2, 0),
        ({"a": -0.5, "b": 1, "c": 1, "discrete": True}, 2, np.pi),
        ({"a": -1e-150, "b": 1e100, "c": 1e-200}, 1e50, 0),
        # s (s^2 + 1) / (s + 1)^4 is zero at 0, at infinity, and at the modulus of its poles.
        ({"a": np.eye(4, k=1) - np.eye(4), "b": np.eye(4)[3], "c": [-2, 4, -3, 1]}, 0.25, None),
        ({"a": -1, "b": [[1, 0]], "c": 0, "d": [3, 4]}, 5, 0),
        ({"a": -1, "b": 0, "c": [[1], [0]], "d": [3, 4]}, 5, 0),
        ({"a": -np.eye(2), "b": np.eye(2), "c": np.eye(2), "d": 0}, 1, 0),
    ],
)
def test_closed_forms(system, norm, frequency):
    found = rx.hinf_norm(**system)
    assert found.norm == pytest.approx(norm, rel=1e-14)
    assert frequency is None or found.frequency == pytest.approx(frequency, rel=1e-8, abs=0)


@pytest.mark.usefixtures("kernel_on_and_off")
def test_a_system_that_is_exactly_zero(discrete, rng):
    system = families.random(rng, n=3)
    system = families.sampled(system, 0.1) if discrete else system
    apart = families.system(np.diag([-0.5, -0.3]), np.eye(2, 1), np.eye(1, 2, 1), None, discrete)
    no_input = system | {"b": 0 * system["b"], "d": None}
    for zero in (families.difference(system, system), apart, no_input):
        found = rx.hinf_norm(**zero)
        assert (found.ok, found.norm) == (True, 0)
    tiny = families.difference(system, system)
    tiny["d"][0, 0] = 1e-60
    assert rx.hinf_norm(**tiny, throw=False).norm != 0


@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize(("n", "m", "p"), [(0, 2, 3), (2, 0, 3), (2, 3, 0), (0, 0, 0)])
def test_no_states_inputs_or_outputs(n, m, p, discrete):
    a, b, c, d = -0.5 * np.eye(n), np.ones((n, m)), np.ones((p, n)), np.ones((4, p, m))
    found = rx.hinf_norm(a, b, c, d, e=np.eye(n), discrete=discrete)
    np.testing.assert_allclose(found.norm, np.full(4, (m * p) ** 0.5), strict=True)
    assert rx.hinf_norm(a, b, c, d[:0]).norm.shape == (0,)
    assert rx.hinf_norm(-4 * a, b, c, discrete=discrete, throw=False).norm == (np.inf if n else 0)


@pytest.mark.usefixtures("kernel_on_and_off")
def test_each_failure_has_its_status_and_costs_no_other_member(discrete, rng):
    turn = np.linalg.qr(rng.standard_normal((2, 2))).Q
    shift, chain = discrete * np.eye(2), turn @ np.eye(2, k=1) @ turn.T
    on_boundary = [shift + chain, [[0, 1], [-1, 0]], np.diag([-discrete, -0.5])]
    a = np.array([-0.5 * np.eye(2), [[-0.5, 1], [0, 2]], *on_boundary, *[-0.5 * np.eye(2)] * 2])
    e, d = np.tile(np.eye(2), (len(a), 1, 1)), np.zeros((len(a), 1, 1))
    e[-2], d[-1] = 1, np.nan
    with pytest.raises(rx.RiccatiError, match=r"(?s)A is not stable.*E is singular.*NaN") as raised:
        rx.hinf_norm(a, [1, 0], [1, 0], d, e=e, discrete=discrete)
    found, unstable = raised.value.solution, [Status.NO_SOLUTION] * 4
    assert found.status.tolist() == [Status.OK, *unstable, Status.SINGULAR, Status.NOT_FINITE]
    np.testing.assert_allclose(found.norm, [2, *[np.inf] * 4, np.nan, np.nan])
    assert np.isnan([found.frequency[1:], found.error[1:]]).all()


@pytest.mark.usefixtures("kernel_on_and_off")
@pytest.mark.parametrize("size", [1e30, 1e-30])
def test_a_norm_that_float32_cannot_hold_is_flagged(size):
    found = rx.hinf_norm(*np.float32([-1, size, size]), throw=False)
    assert (found.status, np.isnan(found.norm)) == (Status.NOT_CONVERGED, True)


def test_a_member_does_not_depend_on_its_batch(discrete, rng):
    a, b, c, d = (rng.standard_normal((70, *s)) for s in ((5, 5), (5, 3), (2, 5), (2, 3)))
    a = a / 3 - (1 - discrete) * np.eye(5)
    batch = rx.hinf_norm(a, b, c, d, discrete=discrete, throw=False)
    assert 0 < batch.ok.sum() < len(a)
    for i, member in enumerate(batch):
        alone = rx.hinf_norm(a[i], b[i], c[i], d[i], discrete=discrete, throw=False)
        np.testing.assert_equal(vars(alone), vars(member))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"d": [1, 2]}, ValueError, r"d has shape \(2,\), but must be \(..., 1, 1\)"),
        ({"b": np.eye(2), "c": np.eye(2), "d": 1}, ValueError, "d has shape"),
        ({"c": [1j, 0]}, TypeError, "c must be real"),
        ({"c": None}, TypeError, "c is required"),
        ({"discrete": 0.1}, TypeError, "discrete must be True or False"),
    ],
)
def test_bad_arguments(change, error, message):
    with pytest.raises(error, match=message):
        rx.hinf_norm(**SPRING | change)


def test_the_result_shows_itself_and_a_stored_one_loads():
    found = rx.hinf_norm(**SPRING)
    assert repr(found) == "PeakGain(float64, OK, norm=5.02519, frequency=0.989949)"
    assert pickle.loads(pickle.dumps(found)).norm == found.norm
    stored = pickle.loads((PROJECT / "tests/stored/peak_gain_format_1.pickle").read_bytes())
    assert repr(stored) == "PeakGain(batch=(2,), float64, 1 OK, 1 NO_SOLUTION)"
    assert (stored.norm.tolist(), stored[0].frequency) == ([0.5, np.inf], 0)
    assert stored.error[0] < 1e-10
    assert "A is not stable" in stored.explain()
