"""Each way to install, into a clean environment outside the checkout: nox -s packaging."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

PROJECT = Path(__file__).resolve().parents[1]
PROGRAM = """
import importlib.resources, numpy as np, riccatix as rx
from riccatix._kernel import cuda_source
assert importlib.resources.files(rx).joinpath("py.typed").is_file() and cuda_source.source(False)
assert rx.dare(np.eye(4, k=1), np.ones(4), np.linspace(1, 2, 1000)[:, None, None]).ok.all()
rx.show_config()
"""

pytestmark = pytest.mark.timeout(600)


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, PROJECT], check=True)
    (wheel,), (sdist,) = folder.glob("*.whl"), folder.glob("*.tar.gz")
    return {"wheel": wheel, "sdist": sdist, "git": f"git+{PROJECT.as_uri()}"}


@pytest.mark.parametrize(
    ("source", "compiler"), [("wheel", False), ("sdist", True), ("git", True), ("sdist", False)]
)
def test_it_installs_and_solves_a_batch(sources, source, compiler, tmp_path):
    python = tmp_path / "bin" / "python"
    environment = os.environ | ({} if compiler else {"CC": "no-compiler", "CXX": "no-compiler"})
    subprocess.run([sys.executable, "-m", "venv", tmp_path], check=True)
    install = [python, "-m", "pip", "install", "--no-cache-dir", sources[source]]
    subprocess.run(install, env=environment, check=True)
    printed = subprocess.check_output([python, "-c", PROGRAM], cwd=tmp_path, text=True)
    assert f"kernel: {'compiled' if compiler or source == 'wheel' else 'not built'}" in printed
