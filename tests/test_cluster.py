"""Chunked records through the public interface: schedulers, reads, graphs and memory."""

import io
import os
import subprocess
import sys
import tracemalloc
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context

import cloudpickle
import dask
import dask.array
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from dask.diagnostics import ProgressBar
from distributed import Client

import xspectral
from examples import cluster as example
from xspectral._chunked import record as records
from xspectral._chunked.fitting import refined as fitting
from xspectral._fit.spectrum.sampling import Sampling
from xspectral._statistics import sample

pytestmark = pytest.mark.filterwarnings("ignore::xspectral.SpectralWarning")

POINTS, CHUNK = 6000, 500
PATIENCE = 300
"""Seconds after which waiting for another process is a failure."""

both_fits = pytest.mark.parametrize("refine", [False, True], ids=["closed_form", "refined"])


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    """Make a short record take the path of a long one, in several pieces."""
    monkeypatch.setattr(records, "PIECE_POINTS", 2 * CHUNK)


def local_cluster():
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": 0}
    return Client(**workers, dashboard_address="127.0.0.1:0", set_as_default=False)


@pytest.fixture(scope="module")
def client():
    with local_cluster() as own:
        yield own


@pytest.fixture(scope="module", params=["threads", "processes", "cluster"])
def scheduler(request):
    """A function that gives a context in which dask uses one of its schedulers."""
    if request.param == "processes":
        # Dask would start new processes for every graph.
        with ProcessPoolExecutor(2, get_context("spawn")) as pool:
            yield partial(dask.config.set, scheduler="processes", pool=pool)
    elif request.param == "cluster":
        yield request.getfixturevalue("client").as_current
    else:
        yield partial(dask.config.set, scheduler="threads")


@cache
def transect(points=POINTS):
    return example.synthetic_transect(points, points)["height"].compute(scheduler="sync")


def profiles(count, points=100):
    whole = transect(count * points)
    dims, shape = ("profile", "point"), (count, points)
    distance = dims, whole["distance"].values.reshape(shape)
    return xr.DataArray(whole.values.reshape(shape), {"distance": distance}, dims, "height")


def chunked(record, watch=lambda block, name, number: block):
    """Chunk the values and the coordinate. Each block passes through `watch` when it is read."""

    def lazy(name, values):
        blocks = np.split(values, range(CHUNK, len(values), CHUNK))
        reads = [dask.delayed(watch)(block, name, number) for number, block in enumerate(blocks)]
        parts = [
            dask.array.from_delayed(read, block.shape, block.dtype)
            for read, block in zip(reads, blocks, strict=True)
        ]
        return dask.array.concatenate(parts)

    distance = "point", lazy("distance", record["distance"].values)
    return xr.DataArray(lazy("height", record.values), {"distance": distance}, "point", "height")


def assert_same(found, expected, refine=False):
    """The refined fit is a search, which carries rounding errors further."""
    tolerance = 1e-6 if refine else 1e-9
    xr.testing.assert_allclose(
        found.reset_coords(drop=True), expected.reset_coords(drop=True), tolerance, 1e-12
    )


@both_fits
def test_every_scheduler_fits_and_kriges_as_in_memory(scheduler, refine):
    at = xr.DataArray(np.linspace(-10, POINTS + 10, 900), dims="node")
    expected = xspectral.fit_yz(transect(), refine=refine)
    with scheduler():
        fit = xspectral.fit_yz(chunked(transect()), refine=refine)
        kriged = fit.krige(at.chunk(200))
        assert kriged["prediction"].chunks == at.chunk(200).chunks
        kriged = kriged.compute()
    assert_same(fit.psd(), expected.psd(), refine)
    assert_same(kriged, expected.krige(at), refine)


@pytest.mark.parametrize("statistic", ["empirical_variogram", "pair_sums"])
@pytest.mark.parametrize("order", ["rising", "falling", "shuffled"])
def test_every_scheduler_gives_the_statistics_of_memory(scheduler, statistic, order):
    rows = {
        "rising": slice(None),
        "falling": slice(None, None, -1),
        "shuffled": np.random.default_rng(0).permutation(POINTS),
    }[order]
    with scheduler():
        found = getattr(chunked(transect()[rows]).spectral, statistic)(max_lag=50).compute()
    assert_same(found, getattr(transect().spectral, statistic)(max_lag=50))


@both_fits
def test_every_scheduler_fits_and_kriges_many_series_as_in_memory(scheduler, refine):
    batch = profiles(6)
    at = batch["distance"][:, ::10].reset_coords(drop=True).rename(point="node") + 0.3
    expected = xspectral.fit_yz(batch, refine=refine)
    with scheduler():
        fit = xspectral.fit_yz(batch.chunk(profile=2), refine=refine)
        kriged = fit.krige(at).compute()
    assert_same(fit.params, expected.params, refine)
    assert_same(kriged, expected.krige(at), refine)


@pytest.mark.parametrize(("refine", "fatal_read"), [(False, 1), (False, 2), (True, 2), (True, 3)])
def test_a_worker_that_dies_during_a_fit_does_not_change_it(
    tmp_path, monkeypatch, refine, fatal_read
):
    # Workers draw the whole of so short a record. This makes the fit read it again all the same.
    monkeypatch.setattr(Sampling, "sampled", fatal_read == 3)
    monkeypatch.setattr("xspectral._chunked.fitting.refined.in_hand", lambda survey, sample: survey)
    tally, tester = tmp_path / "reads", os.getpid()

    def die_once(block, name, number):
        if (name, number) == ("height", 7):
            with tally.open("a") as file:
                print(os.getpid(), file=file)
            if len(tally.read_text().split()) == fatal_read and os.getpid() != tester:
                os._exit(1)
        return block

    # A cluster of its own, so that one worker is sure to be left, whether or not the other returns.
    with local_cluster() as own, own.as_current():
        expected = xspectral.fit_yz(chunked(transect()), refine=refine)
        fit = xspectral.fit_yz(chunked(transect(), die_once), refine=refine)
    readers = tally.read_text().split()
    assert len(readers) > 2
    assert readers[fatal_read - 1] not in readers[fatal_read:]
    xr.testing.assert_identical(fit.to_dataset(), expected.to_dataset())


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("trend", ["constant", "quadratic"])
@pytest.mark.parametrize("dated", [False, True], ids=["numbers", "dates"])
@pytest.mark.parametrize("direction", [1, -1], ids=["rising", "falling"])
def test_a_fit_reads_each_chunk_at_most_twice(refine, trend, dated, direction):
    record, reads = transect()[::direction], []
    if dated:
        elapsed = (record["distance"].values * 1e9).astype("m8[us]")
        record = record.assign_coords(distance=("point", np.datetime64("2020") + elapsed))

    def count(block, name, number):
        reads.append((name, number))
        return block

    fit = xspectral.fit_yz(chunked(record, count), refine=refine, trend=trend)
    assert fit.params["count"] == POINTS
    assert len(set(reads)) == 2 * POINTS // CHUNK
    assert max(Counter(reads).values()) <= 2


def test_columns_that_come_from_one_read_share_it():
    table, reads = np.array([transect()["distance"], transect()]), []

    def read(start):
        reads.append(start)
        return table[:, start : start + CHUNK]

    blocks = [dask.delayed(read)(start) for start in range(0, POINTS, CHUNK)]
    x, y = dask.array.hstack([dask.array.from_delayed(b, (2, CHUNK), float) for b in blocks])
    xspectral.fit_yz(xr.DataArray(y, {"x": ("point", x)}, "point"))
    assert set(Counter(reads).values()) == {2}


def test_a_record_longer_than_its_sample_is_read_three_times(monkeypatch):
    monkeypatch.setattr(sample, "RUN", 256)
    monkeypatch.setattr(sample, "BUDGETS", (1024,))
    reads = []

    def count(block, name, number):
        reads.append((name, number))
        return block

    xspectral.fit_yz(chunked(transect(), count), trend="linear")
    assert set(Counter(reads).values()) == {3}


class Graphs(Callback):
    """Measures all the graphs that a local scheduler is given."""

    tasks = edges = size = 0

    def _start_state(self, graph, state):
        self.tasks += len(graph)
        self.edges += sum(map(len, state["dependencies"].values()))
        self.size += len(cloudpickle.dumps(graph))


def graphs_of_a_run(chunks, chunk, refine):
    """Fit and krige a record that is made as it is read, so that only xspectral could embed it."""
    record = example.synthetic_transect(chunks * chunk, chunk)
    at = xr.DataArray(dask.array.linspace(0, chunks * chunk, 4 * chunks, chunks=4), dims="node")
    with dask.config.set(scheduler="sync"), Graphs() as graphs:
        xspectral.fit_yz(record, refine=refine).krige(at).compute()
    return graphs


@both_fits
def test_the_graph_grows_linearly_with_the_chunks(refine):
    few, many = (graphs_of_a_run(chunks, 4000, refine) for chunks in (12, 48))
    assert 3 < many.tasks / few.tasks < 4.5
    assert 3 < many.edges / few.edges < 4.5


@both_fits
def test_the_graph_holds_no_copy_of_the_data(refine):
    short, long = (graphs_of_a_run(4, chunk, refine) for chunk in (20_000, 60_000))
    added_bytes = 4 * 40_000 * 8
    assert long.size - short.size < added_bytes / 20


def peak_memory(record, refine):
    tracemalloc.start()
    try:
        fit = xspectral.fit_yz(record, refine=refine)
        kriged = fit.krige(np.linspace(0, float(record["distance"].max()), 100)).compute()
        record.spectral.empirical_variogram().compute()
        assert np.isfinite(kriged.to_dataarray()).all()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@both_fits
@pytest.mark.parametrize("beyond", [1, POINTS // 2], ids=["far_point", "gap"])
def test_a_gap_costs_no_memory_in_proportion_to_its_length(refine, beyond):
    def with_gap(steps):
        shift = steps * (np.arange(POINTS) >= POINTS - beyond)
        return chunked(transect().assign_coords(distance=transect()["distance"] + shift))

    with dask.config.set(scheduler="sync"):
        peak_memory(with_gap(1e6), refine)  # Compiling takes memory too.
        wide, vast = peak_memory(with_gap(1e6), refine), peak_memory(with_gap(1e9), refine)
    assert vast < 2 * wide


def test_a_batch_of_series_is_one_task(monkeypatch):
    monkeypatch.setattr("xspectral._chunked.batches.CPU_COUNT", 2)

    def tasks(count):
        batch = profiles(count).chunk(profile=count // 2)
        with dask.config.set(scheduler="sync"), Graphs() as graphs:
            xspectral.fit_yz(batch, dim="point", refine=False)
        return graphs.tasks

    assert 2 < tasks(16) == tasks(160) < 160


@pytest.mark.parametrize("series", [1, 16])
@pytest.mark.parametrize("lazy", [False, True], ids=["in_memory", "chunked"])
def test_the_progress_bar_of_dask_sees_a_fit(series, lazy):
    record = transect() if series == 1 else profiles(series)
    with ProgressBar(out=(shown := io.StringIO())):
        xspectral.fit_yz(record.chunk(point=CHUNK) if lazy else record, refine=False)
    assert "100% Completed" in shown.getvalue()


def test_the_steps_of_a_search_draw_no_progress_bars():
    record = transect(40_000).chunk(point=10_000)
    with ProgressBar(out=(shown := io.StringIO())):
        xspectral.fit_yz(record)
    assert 2 <= shown.getvalue().count("\n") <= 3


def test_the_example_runs_from_zarr_to_zarr_on_a_given_scheduler(client, tmp_path):
    source, target = tmp_path / "transect.zarr", tmp_path / "gridded.zarr"
    options = ["--make", "3000", "--spacing", "2", "--scheduler", client.scheduler.address]
    subprocess.run(
        [sys.executable, example.__file__, source, target, *options], check=True, timeout=PATIENCE
    )
    record, gridded = (
        xr.load_dataset(s, engine="zarr", consolidated=False) for s in (source, target)
    )
    np.testing.assert_allclose(np.diff(gridded["distance"]), 2)
    assert_same(gridded, xspectral.fit_yz(record).krige(gridded["distance"]), refine=True)


@pytest.mark.parametrize(("size", "reads"), [(0.0, 1), (1e4, 2)])
def test_only_spikes_that_matter_cost_another_read(monkeypatch, size, reads):
    rng, calls, read = np.random.default_rng(0), [], fitting._read
    monkeypatch.setattr(fitting, "_read", lambda *a, **k: calls.append(1) or read(*a, **k))
    values = rng.normal(size=300_000).cumsum()
    values[[1000, 200_000]] += 4, size
    xspectral.fit_yz(xr.DataArray(values, {"x": np.arange(300_000.0)}))
    assert len(calls) == reads
