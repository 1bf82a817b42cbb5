"""A covariate of text gives each label an offset."""

import numpy as np
import pandas as pd
import pytest

from tests.labelled.records import assert_same, fit, record
from xspectral import SpectralFit, SpectralWarning

SENSOR = np.array(["a", "c", "b", "c"])[np.arange(200) // 50]
DATA = (record() + 5 * (SENSOR == "b") - 3 * (SENSOR == "c")).assign_coords(sensor=("x", SENSOR))


@pytest.mark.parametrize("form", ["text", "bytes", "categorical", "lazy"])
@pytest.mark.parametrize("trend", ["constant", "zero"])
def test_labels_are_indicators(form, trend):
    given = {"bytes": SENSOR.astype("S"), "categorical": pd.Categorical(SENSOR)}.get(form, SENSOR)
    data = DATA.assign_coords(sensor=("x", given.astype(object) if form == "lazy" else given))
    data = data.chunk(70) if form == "lazy" else data
    levels = "abc" if trend == "zero" else "bc"
    by_hand = fit(DATA, coord="x", trend=trend, covariates={k: 1.0 * (k == SENSOR) for k in levels})
    fitted = fit(data, coord="x", trend=trend, covariates="sensor")
    assert_same(fitted.params.trend_sensor_c, by_hand.params.trend_c)
    expected = by_hand.krige(
        [3, 60], covariates={k: 1.0 * (np.array(["a", "b"]) == k) for k in levels}
    )
    restored = SpectralFit.from_dataset(fitted.to_dataset())
    assert_same(
        restored.krige([3, 60], data, covariates=["a", "b"]).prediction, expected.prediction
    )
    with pytest.raises(ValueError, match=r"'sensor'.*'d'"):
        fitted.krige(3, covariates={"sensor": "d"})


def test_a_label_needs_values_and_a_value_needs_a_label():
    labels = SENSOR.astype(object)
    labels[:4] = None
    data = DATA.where(DATA.sensor != "b").assign_coords(sensor=("x", labels))
    with pytest.warns(SpectralWarning, match="'sensor' is missing at 4 of"):
        params = data.spectral.fit_yz(coord="x", covariates="sensor").params
    assert "trend_sensor_b" not in params
    assert params["count"] == 146


@pytest.mark.parametrize(
    "labels",
    [np.full(200, "a"), np.tile([f"{k},5" for k in range(20)], 10), np.arange(200).astype(str)],
)
def test_text_that_is_no_set_of_labels_is_refused(labels):
    with pytest.raises(ValueError, match="The covariate 'sensor'"):
        fit(record(), covariates={"sensor": labels})
