"""Quantities give Quantities, attributes give attributes, and arguments are converted."""

import pickle

import numpy as np
import pint
import pytest
import xarray as xr
from pint_xarray import unit_registry as ureg

import xspectral
from tests.labelled.records import answers, assert_same, fit, record, with_units
from xspectral._labelled.units import Unit, convert

RECORD = with_units(record(), values="m/s")


def outputs(obj):
    fitted = fit(obj, trend="linear", periods=7.0)
    curves = [fitted.spectrum(), fitted.psd(quantile=[0.5]), fitted.covariance()]
    curves += [fitted.band_variance(0, 1), fitted.simulate([1.0], seed=0), fitted.variogram()]
    tables = [fitted.params, fitted.krige([1.0]), fitted.peaks(), fitted.slope(0.1, 1)]
    tables += [fitted.cross_validate().drop_vars("x"), obj.spectral.pair_sums()]
    tables += [obj.spectral.empirical_variogram(), *(curve.to_dataset() for curve in curves)]
    return {name: table[name] for table in tables for name in table.variables}


UNITS = {
    **dict.fromkeys(["mean", "prediction", "rmse", "gravity", "trend_cos_1"], "m/s"),
    **dict.fromkeys(["nugget", "nugget_error", "variance", "covariance", "variogram"], "m²/s²"),
    **dict.fromkeys(["band_variance", "pair_sum", "semivariance"], "m²/s²"),
    **dict.fromkeys(["spectrum", "psd", "tail_scale"], "m²/s² km"),
    **dict.fromkeys(["lag", "period", "x", "mean_lag", "trend_origin"], "km"),
    **dict.fromkeys(["omega", "cutoff"], "rad/km"),
    "frequency": "1/km",
    "trend_linear": "m/s/km",
}


def test_attributes_give_attributes_that_pint_can_read():
    results = outputs(RECORD)
    assert all(result.attrs["long_name"] for result in results.values())
    assert all(isinstance(result.data, np.ndarray) for result in results.values())
    for name, unit in UNITS.items():
        assert ureg.Unit(results[name].attrs["units"]) == ureg.Unit(unit), name


@pytest.mark.parametrize("lazy", [False, True])
def test_quantities_give_quantities(lazy):
    quantified = RECORD.pint.quantify()
    results = outputs(quantified.chunk(60) if lazy else quantified)
    for name, unit in UNITS.items():
        assert results[name].pint.units == ureg.Unit(unit), name
    assert_same(results["psd"].pint.magnitude, outputs(RECORD)["psd"])


def test_the_inputs_own_registry_is_used():
    own = pint.UnitRegistry(force_ndarray_like=True)
    own.define("smoot = 1.7018 m")
    fitted = fit(with_units(record(), "smoot").pint.quantify(unit_registry=own))
    assert (fitted.krige(1.0).prediction.data + own.Quantity(1, "m")).units == own.smoot
    assert pickle.loads(pickle.dumps(fitted)).krige(1.0).prediction.attrs["units"] == "smoot"


def test_a_temperature_has_its_variance_in_differences():
    da = with_units(record(), "degC")
    field = fit(da.pint.quantify(), error=ureg.Quantity(0.1, "K")).krige([1.0])
    assert field.prediction.pint.units == ureg.degC
    assert field.variance.pint.units == ureg.delta_degC**2
    kelvin = (da + 273.15).assign_attrs(units="K")
    plain = fit(da, error=0.1).krige([1.0], data=kelvin)
    assert plain.variance.attrs["units"] == "delta_degC^2"
    assert_same(plain.prediction, field.prediction.pint.magnitude)


@pytest.mark.parametrize("unit", ["permil", "psu", "gAPI", "kg m-3", "a (b"])
def test_units_that_pint_cannot_parse_travel_as_text(unit):
    fitted = fit(with_units(record(), unit, "yr BP"))
    assert fitted.krige(1.0).prediction.attrs["units"] == unit
    assert unit in fitted.psd().attrs["units"]
    assert fitted.psd().frequency.attrs["units"] == "1/(yr BP)"


def test_options_and_targets_are_converted():
    quantity = ureg.Quantity
    plain = fit(RECORD, cutoff=5, nugget=0.01, periods=7, error=0.05)
    converted = fit(
        RECORD,
        cutoff=quantity(0.005, "rad/m"),
        nugget=quantity(100, "cm²/s²"),
        periods=[quantity(7000, "m")],
        error=quantity(5, "cm/s"),
    )
    assert_same(answers(converted), answers(plain))
    metres = xr.DataArray([2000.0], dims="station", attrs={"units": "m"})
    for at in (quantity([2000], "m"), [quantity(2000, "m")], metres, metres.pint.quantify()):
        assert_same(plain.krige(at).prediction, plain.krige([2.0]).prediction)
    assert_same(plain.covariance(quantity(500, "m")), plain.covariance(0.5))


@pytest.mark.parametrize(
    ("value", "unit"), [(0.25, "Hz"), (np.pi / 2, "rad/s"), (15, "cycle/min"), (250, "mHz")]
)
def test_cycles_and_radians_are_told_apart(value, unit):
    fitted, frequency = fit(with_units(record(), coordinate="s")), ureg.Quantity(value, unit)
    assert_same(fitted.psd(frequency), fitted.psd(0.25))
    assert_same(fitted.spectrum(frequency), fitted.spectrum(np.pi / 2))


def test_data_in_other_units_are_converted():
    fitted = fit(RECORD)
    other = with_units((100 * record()).assign_coords(x=1000 * record().x), "cm/s", "m")
    assert_same(fitted.krige([2.0], data=other).prediction, fitted.krige([2.0]).prediction)


@pytest.mark.parametrize(
    "option", ["cutoff", "max_lag", "nugget", "periods", "error", "decay_rate"]
)
def test_an_option_of_the_wrong_dimension_is_refused(option):
    with pytest.raises(ValueError, match=f"`{option}`.*kilogram"):
        fit(RECORD, **{option: ureg.Quantity(2, "kg")})


def test_a_quantity_needs_something_to_convert_to():
    with pytest.raises(ValueError, match=r"`at`.*no units"):
        fit(record()).krige(ureg.Quantity(2, "km"))


def test_differing_text_units_are_pointed_out():
    fitted = fit(with_units(record(), coordinate="yr BP"))
    with pytest.warns(xspectral.SpectralWarning, match=r"'years BP'.*'yr BP'"):
        fitted.krige(xr.DataArray(2.0, attrs={"units": "years BP"}))


def test_attributes_that_outlived_arithmetic_do_no_harm():
    fitted = fit(RECORD)
    omega = fitted.spectrum([0.5, 2.0]).omega
    frequency = omega.copy(data=omega.values / (2 * np.pi))
    assert_same(fitted.psd(frequency), 4 * np.pi * fitted.spectrum(omega).values)
    with pytest.warns(xspectral.SpectralWarning, match="`nugget` is in 'm/s'"):
        RECORD.spectral.fit_yz(nugget=xr.DataArray(0.01, attrs=RECORD.attrs))


def test_a_plain_registry_gives_every_result():
    own, data = pint.UnitRegistry(), record()
    coords = {"x": ("point", own.Quantity(data.x.values, "km"))}
    results = outputs(xr.DataArray(own.Quantity(data.values, "m/s"), coords, "point", "gravity"))
    for name, unit in UNITS.items():
        found = results[name].attrs.get("units") or results[name].data.units
        assert own.Unit(found) == own.Unit(unit), name
    assert results["psd"].sel(frequency=0.1, method="nearest").data.check("[length]**3/[time]**2")


def test_options_may_be_scalars_of_a_plain_registry():
    quantity, da = pint.UnitRegistry().Quantity, with_units(record(), "m s-1")
    given = fit(da, error=quantity(5, "cm/s"), nugget=quantity(100, "cm²/s²"))
    assert_same(answers(given), answers(fit(da, error=0.05, nugget=0.01)))


@pytest.mark.parametrize("axis", ["degree", "degrees_north"])
@pytest.mark.parametrize(
    ("value", "unit"), [(0.25, "cycle/degree"), (np.pi / 2, "rad/degree"), (90, "cycle/turn")]
)
def test_cycles_are_counted_along_an_angle(axis, value, unit):
    fitted = fit(with_units(record(), coordinate=axis))
    frequency = ureg.Quantity(value, unit)
    assert_same(fitted.psd(frequency), fitted.psd(0.25))
    assert_same(fitted.spectrum(frequency), fitted.spectrum(np.pi / 2))
    for method in (fitted.psd, fitted.spectrum):
        assert_same(method(ureg.Quantity(0.25 / 60, "1/arcmin")), method(0.25))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("given", "wanted", "expected"),
    [
        ("cm s-1", "m/s", 0.02),
        ("km.h-1", "m s^-1", 2 / 3.6),
        ("g cm-3", "kg m-3", 2000),
        ("W m-2 K-1", "mW/m2/K", 2000),
        ("m2.s-2", "cm2 s-2", 2e4),
        ("kN-m", "J", 2000),
        ("degrees_north", "arcmin", 120),
        ("degree_E", "degrees_east", 2),
        ("degrees_C", "K", 275.15),
        ("deg_K", "Celsius", -271.15),
        ("Meters", "km", 0.002),
        ("1e-3", "1", 0.002),
        ("1e-3 kg m-2", "g m-2", 2),
        ("%", "0.001", 20),
        ("ppb", "ppmv", 0.002),
        ("hours since 2000-01-03", "days since 2000-1-1 00:00:00", 2 + 2 / 24),
    ],
)
def test_udunits_spellings_are_converted(given, wanted, expected):
    assert_same(convert(np.array([2.0]), Unit.named(given), Unit.named(wanted), "it"), expected)


def test_cf_temperatures_have_differences_and_epochs_need_a_calendar():
    error = xr.DataArray(0.18, attrs={"units": "degrees_F"})
    da = with_units(record(), "degrees_Celsius", "days since 2000-01-01")
    fitted = fit(da, error=error)
    assert_same(answers(fitted), answers(fit(da, error=0.1)))
    with pytest.raises(ValueError, match="decode_cf"):
        fitted.krige(xr.DataArray(2.0, attrs={"units": "days since 1950-01-01"}))


def test_nothing_claims_a_unit_that_the_coordinate_did_not_give():
    fitted = fit(record().assign_attrs(units="mGal"), trend="linear")
    params = fitted.params
    for result in (fitted.psd(), fitted.spectrum(), params.tail_scale, params.trend_linear):
        assert "units" not in result.attrs
    assert fitted.covariance().attrs["units"] == "mGal^2"
