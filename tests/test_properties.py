"""What must hold for any record, checked on records that Hypothesis draws from a fixed seed."""

import numpy as np
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.labelled.records import fit, red_noise

# A record comes from a seed, so shrinking a failure would be slow and would not simplify it.
seeded = settings(derandomize=True, deadline=None, max_examples=15, phases=[Phase.generate])
refinements = st.booleans()
SHARES = np.array([-0.1, 0.03, 0.41, 0.77])
SAMPLINGS = ("uniform", "regular", "clustered", "repeated")


@st.composite
def records(draw, signals=("red", "white", "rounded", "noisy sine"), samplings=SAMPLINGS):
    rng, count = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(30, 250))
    x = {
        "uniform": rng.uniform(0, count, count),
        "regular": np.arange(count, dtype=float),
        "clustered": 10 * rng.integers(0, count // 10 + 2, count) + rng.uniform(0, 1, count),
        "repeated": rng.integers(0, count, count).astype(float),
    }[draw(st.sampled_from(samplings))]
    # On this grid, adding an offset loses no digit of the record.
    x = np.sort(np.round(x * 2**20) / 2**20)
    y = {
        "red": red_noise(x, rng),
        "white": rng.normal(size=count),
        "rounded": np.round(2 * red_noise(x, rng)),
        "noisy sine": np.sin(x / 2) + rng.normal(0, 0.2, count),
        "sine": np.sin(x / 2),
        "line": 0.1 * x,
    }[draw(st.sampled_from(signals))]
    return xr.DataArray(y, {"x": ("row", x)}, "row")


any_records = records(("red", "white", "rounded", "noisy sine", "sine", "line"))


def results(da, refine, x=(0.0, 1.0), y=(0.0, 1.0), change=lambda da: da):
    """Fit after an offset and a scale of each axis and any other change, and undo the scales."""
    (x_offset, x_scale), (y_offset, y_scale) = x, y
    moved = (y_offset + y_scale * da).assign_coords(x=x_offset + x_scale * da.x)
    fitted, span = fit(change(moved), refine=refine), np.ptp(da.x.values)
    field = fitted.krige(x_offset + x_scale * span * SHARES)
    spectrum = fitted.spectrum(np.array([0.05, 0.4, 2.0]) / x_scale) / x_scale
    variances = [spectrum, fitted.variogram(x_scale * np.array([0.5, 4.0])), field.variance]
    scaled = [(field.prediction - y_offset) / y_scale, *(v / y_scale**2 for v in variances)]
    return np.concatenate([part.values for part in scaled])


def assert_close(actual, expected, tolerance):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


@seeded
@given(records(), refinements, st.integers(0, 100))
def test_the_order_of_rows_and_missing_ones_do_not_matter(da, refine, seed):
    def disturb(da):
        holes = [da[:3] * np.nan, da[:2].assign_coords(x=da.x[:2] * np.nan)]
        return xr.concat([da, *holes], "row")[np.random.default_rng(seed).permutation(da.size + 5)]

    assert_close(results(da, refine, change=disturb), results(da, refine), 1e-12)


@seeded
@given(records(), refinements, st.integers(5, 100), st.sampled_from(["up", "down", "mixed"]))
def test_chunks_do_not_matter(da, refine, chunk, order):
    rows = np.arange(da.size)
    rows = {"up": rows, "down": rows[::-1], "mixed": np.roll(rows, 11)}[order]
    chunked = results(da, refine, change=lambda da: da[rows].chunk(chunk))
    assert_close(chunked, results(da, refine), 1e-9)


@seeded
@given(records(), refinements, st.sampled_from([(300, 1), (0, 1e-12), (0, 1e12), (-5, 3)]))
def test_the_offset_and_unit_of_the_values_do_not_matter(da, refine, y):
    assert_close(results(da, refine, y=y), results(da, refine), 1e-5)


@seeded
@given(records(samplings=SAMPLINGS[:-1]), refinements)
def test_the_sign_of_values_at_distinct_locations_does_not_matter(da, refine):
    assert_close(results(da, refine, y=(0, -1)), results(da, refine), 1e-5)


@seeded
@given(records(), refinements, st.sampled_from([(5e6, 1), (0, 1000), (0, 1e-3), (-40, 86400)]))
def test_the_offset_and_unit_of_the_coordinate_do_not_matter(da, refine, x):
    assert_close(results(da, refine, x=x), results(da, refine), 1e-5)


@seeded
@given(any_records, refinements)
def test_the_spectrum_and_the_kriging_variance_are_never_negative(da, refine):
    fitted = fit(da, refine=refine)
    assert (fitted.spectrum(np.append(0, np.geomspace(1e-4, 1e4, 500))) >= 0).all()
    field = fitted.krige(np.concatenate([da.x, da.x + 1e-12, da.x + 0.3]))
    assert (field.variance >= 0).all()
    assert np.isfinite(field.to_dataarray()).all()


@seeded
@given(any_records, refinements, st.lists(st.floats(0, 300), min_size=2, max_size=30))
def test_the_covariance_is_positive_semidefinite(da, refine, places):
    places = np.concatenate([places, np.linspace(0, 3, 20)])
    matrix = fit(da, refine=refine).covariance(np.subtract.outer(places, places)).values
    assert np.linalg.eigvalsh(matrix).min() >= -1e-8 * matrix[0, 0]


@seeded
@given(records(["red"]), refinements, st.sampled_from([0, 1e-12]))
def test_a_new_observation_is_uncertain_where_old_ones_disagree(da, refine, apart):
    twins = (da[::3] + 0.5).assign_coords(x=da.x[::3] + apart)
    fitted = fit(xr.concat([da, twins], "row"), refine=refine)
    variance = fitted.krige(twins.x.values, include_nugget=True).variance
    # The closed form has no nugget, so a close neighbour rightly leaves it little doubt.
    assert (variance.min() if refine else variance.quantile(0.2)) > 1e-3
    assert variance.min() > 1e-9
