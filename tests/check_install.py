"""The package as a user installs it: outside the checkout, and with no extras.

These tests download the dependencies, so they run apart from the others: `make install-check`.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]

FIT_AND_KRIGE = """
import numpy as np
import xarray as xr
import xspectral

rng = np.random.default_rng(0)
x = np.sort(rng.uniform(0, 100, 500))
record = xr.DataArray(np.sin(x / 3) + rng.normal(0, 0.05, 500), coords={"x": x})
fit = record.spectral.fit_yz()
at = np.linspace(5, 95, 50)
kriged = fit.krige(at)
np.testing.assert_allclose(kriged["prediction"], np.sin(at / 3), atol=0.1)
assert (kriged["variance"] > 0).all()
print(xspectral.__file__)
"""

PLOT = """
try:
    fit.plot()
except ImportError as error:
    print(error)
"""


def run(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def install(python, *arguments):
    run(python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *arguments)


def run_script(python, script, folder, **variables):
    unset = ("PYTHONPATH", "NUMBA_CACHE_DIR")
    inherited = {name: value for name, value in os.environ.items() if name not in unset}
    return run(python, "-c", script, cwd=folder, env=inherited | variables).splitlines()


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A git repository of the package as it stands, committed or not."""
    folder = tmp_path_factory.mktemp("repository")
    shutil.copytree(ROOT / "xspectral", folder / "xspectral")
    for name in (".gitignore", "LICENSE", "README.md", "pyproject.toml"):
        shutil.copy(ROOT / name, folder)
    git = "git", "-c", "user.name=Test", "-c", "user.email=test@example.org"
    for command in (["init", "-q"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]):
        run(*git, *command, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", folder, repository)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def python(wheel, tmp_path_factory):
    """The interpreter of a new environment that holds the wheel and what it requires."""
    folder = tmp_path_factory.mktemp("environment")
    run(sys.executable, "-m", "venv", folder)
    install(folder / "bin" / "python", wheel)
    return folder / "bin" / "python"


def test_the_wheel_fits_and_kriges_and_says_what_plots_need(python, tmp_path):
    location, complaint = run_script(python, FIT_AND_KRIGE + PLOT, tmp_path)
    assert Path(location).is_relative_to(python.parents[1])
    assert Path(location).with_name("py.typed").exists()
    assert "pip install matplotlib" in complaint


def test_an_install_from_a_git_url_fits_and_kriges(python, repository, tmp_path):
    site = tmp_path / "site"
    install(python, "--no-deps", "--target", site, f"git+{repository.as_uri()}")
    (location,) = run_script(python, FIT_AND_KRIGE, tmp_path, PYTHONPATH=str(site))
    assert Path(location).is_relative_to(site)


def test_an_install_with_nowhere_to_cache_fits_and_kriges(python, wheel, tmp_path):
    site, home = tmp_path / "site", tmp_path / "home"
    install(python, "--no-deps", "--no-compile", "--target", site, wheel)
    # Permissions do not stop root. A file where a folder should be stops everyone.
    home.touch()
    for package in list(site.rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(home))
    (location,) = run_script(python, FIT_AND_KRIGE, tmp_path, PYTHONPATH=str(site), **folders)
    assert Path(location).is_relative_to(site)
    assert not list(tmp_path.rglob("*.nbi"))
