"""The package leaves the process as it found it, and never runs stale compiled code."""

import inspect
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import xspectral
from xspectral._base.compiled import inlined

START = """
import numpy as np, xarray as xr, xspectral
rng = np.random.default_rng(0)
x = ("x", np.sort(rng.uniform(0, 99, 100)), {"units": "km"})
lines = xr.DataArray(rng.normal(size=(4, 100)).cumsum(1), {"x": x}, ("line", "x"))
"""


def run(program, folder=None):
    root = str(Path(xspectral.__file__).parents[1])
    command = [sys.executable, "-B", "-c", f"import sys; sys.path.insert(0, {root!r})\n{program}"]
    return subprocess.check_output(command, cwd=folder, text=True, timeout=300).split()


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_child_works_after_its_parent_has():
    program = """
import multiprocessing
def work():
    return [each.spectral.pair_sums().pair_sum.sum().item() for each in (lines, lines.chunk(50))]
first = work()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(work).get(100) == first)
"""
    assert run(START + program) == ["True"]


def test_no_registry_is_altered():
    program = """
import pickle, pint
own = pint.UnitRegistry()
lines.spectral.pair_sums(max_lag=xr.DataArray(5000.0, attrs={"units": "m"}))
coords = {"place": ("x", own.Quantity(x[1], "km"))}
data = xr.DataArray(own.Quantity(lines.values[0], "m"), coords, "x")
fit = data.spectral.fit_yz(refine=False)
for each in (fit, pickle.loads(pickle.dumps(fit)), type(fit).from_dataset(fit.to_dataset())):
    each.psd()
print(pint.get_application_registry().force_ndarray_like, own.force_ndarray_like)
"""
    assert run(START + program) == ["False", "False"]


def test_a_cached_loop_follows_its_helpers_and_constants_and_nothing_else(tmp_path):
    head = "from xspectral._base.compiled import compiled, inlined\n"
    loop = "from helper import inner\n@compiled\ndef loop(a):\n    return inner(a)\n"
    helper = "from constant import SCALE\n@inlined\ndef inner(a):\n    return a {} SCALE\n"
    (tmp_path / "outer.py").write_text(head + loop)

    def result(operator, constants):
        (tmp_path / "helper.py").write_text(head + helper.format(operator))
        (tmp_path / "constant.py").write_text(constants)
        return run("from outer import loop; print(loop(5), len(loop.stats.cache_hits))", tmp_path)

    assert result("*", "SCALE = 2") == ["10", "0"]
    assert result("*", "OTHER = 1\nSCALE = 2") == ["10", "1"]
    assert result("*", "SCALE = 3") == ["15", "0"]
    assert result("+", "SCALE = 3") == ["8", "0"]


def test_the_first_compile_says_so_once_unless_it_is_silenced(tmp_path):
    def said(program, cache, quiet=""):
        settings = {
            "PYTHONPATH": str(Path(xspectral.__file__).parents[1]),
            "NUMBA_CACHE_DIR": str(tmp_path / cache),
            "XSPECTRAL_QUIET": quiet,
        }
        command = [sys.executable, "-c", START + program]
        done = subprocess.run(command, env=os.environ | settings, capture_output=True, check=True)
        assert not done.stdout
        return done.stderr.decode().splitlines()

    work = "import warnings; warnings.simplefilter('error'); lines.spectral.pair_sums()"
    assert said("import numba; numba.njit(lambda: 1)()", "first") == []
    (line,) = said(work, "first")
    assert "compiling" in line
    assert said(work, "first") == []
    assert said(work, "second", quiet="1") == []


def test_a_fit_is_the_same_with_the_compiler_switched_off():
    program = START + "print(lines[0, :20].spectral.fit_yz().psd(0.1).item())"
    (plain,) = run("import os; os.environ['NUMBA_DISABLE_JIT'] = '1'" + program)
    assert float(plain) == pytest.approx(float(run(program)[0]), rel=1e-6)


def test_numba_still_keys_its_cache_as_compiled_py_expects():
    from numba.core.caching import FunctionCache

    parameters = list(inspect.signature(FunctionCache._index_key).parameters)
    assert len(parameters) == 3, "`_Cache._index_key` overrides a method that numba has changed"
    dispatcher = numba.njit(cache=True)(run)
    assert isinstance(dispatcher._cache, FunctionCache), "numba keeps its cache elsewhere now"
    assert dispatcher._cache._py_func is run


def test_numba_still_types_calls_as_compiled_py_expects():
    inner = inlined(lambda a: a + 1)
    assert numba.njit(lambda: inner(1) + inner(2))() == 5
    assert len(inner.signatures) == 1, "numba no longer asks `get_call_template` to type a call"
