"""Every example in the README, the docs and the docstrings."""

import doctest
import os
import re
import runpy
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest
from support import PROJECT

EXAMPLES = PROJECT / "docs" / "examples"
PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


@pytest.mark.parametrize(
    "module", ["_api", "compat.scipy", "compat.control", "compat._sg02ad", "compat._sg02cw"]
)
def test_docstrings(module):
    failed, tried = doctest.testmod(import_module(f"riccatix.{module}"), optionflags=FLAGS)
    assert (failed, tried > 0) == (0, True)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```py" in page.read_text("utf-8")],
    ids=lambda page: page.name,
)
def test_pages(page):
    blocks = re.findall(r"```(py\w*)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    assert {language for language, _ in blocks} == {"pycon"}, "only pycon blocks are run"
    text = "\n".join(block for _, block in blocks)
    test = doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0)
    results = doctest.DocTestRunner(optionflags=FLAGS).run(test)
    assert (results.failed, results.attempted > 0) == (0, True)


def test_the_quadrotor():
    solution = runpy.run_path(EXAMPLES / "quadrotor.py")["solution"]
    assert solution.ok.sum() == 10_000
    assert solution.residual.max() < 1e-14


def test_the_weights_are_recovered():
    command = [sys.executable, "-W", "error", EXAMPLES / "recover_weights.py"]
    printed = subprocess.check_output(command, text=True)
    true, found = (np.array(row.split(), float) for row in re.findall(r"\[(.*)\]", printed))
    np.testing.assert_allclose(found, true, rtol=0.1)
    assert os.path.getsize("recover_weights.png") > 10_000


def test_the_fit_to_the_co2_record_is_that_of_statsmodels():
    from statsmodels.datasets import co2
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    command = [sys.executable, "-W", "error", EXAMPLES / "co2.py"]
    printed = subprocess.check_output(command, text=True)
    deviations, errors = np.array(re.findall(r": (\S+) \+- (\S+)", printed), float).T
    y = co2.load_pandas().data["co2"].resample("MS").mean()
    peer = UnobservedComponents(y, "local linear trend", seasonal=12, use_exact_diffuse=True)
    wanted = peer.fit(deviations**2, disp=False, cov_type="approx", method="nm", maxiter=400)
    np.testing.assert_allclose(deviations, wanted.params**0.5, atol=2e-4)
    np.testing.assert_allclose(errors, wanted.bse / (2 * wanted.params**0.5), atol=2e-4)
    assert "residuals: variance 1.0" in printed or "residuals: variance 0.9" in printed
    assert os.path.getsize("co2.png") > 10_000


def test_the_output_feedback():
    command = [sys.executable, "-W", "error", EXAMPLES / "output_feedback.py"]
    printed = subprocess.check_output(command, text=True)
    first, last = map(float, re.findall(r"from (.*) to (.*)", printed)[0])
    assert 0 < last < first / 2
    assert os.path.getsize("output_feedback.png") > 10_000


def test_the_robustness_study():
    command = [sys.executable, "-W", "error", EXAMPLES / "robustness.py"]
    printed = subprocess.check_output(command, text=True)
    assert re.search(
        r"LQG: PeakGain\(batch=\(10000,\), float64, \d+ OK, \d+ NO_SOLUTION\)", printed
    )
    assert "tuned: PeakGain(batch=(10000,), float64, 10000 OK)" in printed
    first, last = map(float, re.findall(r"from (.*) to (.*)", printed)[0])
    assert 0 < last < first / 2
    assert os.path.getsize("robustness.png") > 10_000


def test_the_stability_map():
    command = [sys.executable, EXAMPLES / "stability_map.py", "--side", "210"]
    assert "44,100 of 44,100 OK" in subprocess.check_output(command, text=True)
    assert (import_module("zarr").open_group("stability_map.zarr")["margin"][:] > 0).all()
    assert os.path.getsize("stability_map.png") > 10_000


def test_the_swing_up():
    command = [sys.executable, "-W", "error", EXAMPLES / "swing_up.py"]
    assert "16 of 16 poles" in subprocess.check_output(command, text=True)
    assert os.path.getsize("swing_up.png") > 10_000
