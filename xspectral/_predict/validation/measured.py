"""The cross-validation of the underlying variable, in terms of the values as given."""

from collections.abc import Sequence

import numpy as np

from xspectral._base.normal import NORMAL_95
from xspectral._base.options import ValueKind
from xspectral._base.points import Floats
from xspectral._linear.section import Section
from xspectral._model.circle import Circle
from xspectral._model.interface import Model, ValueModel
from xspectral._model.readings import Readings
from xspectral._predict.kriging import measured
from xspectral._predict.validation.rows import Results, Withheld, interpolated


def validated(
    values: ValueModel,
    kind: ValueKind,
    model: Model | None,
    readings: Readings,
    section: Section,
    gap: float | None,
    tables: Sequence[Withheld],
) -> Withheld:
    """Return the cross-validation of a section as it was measured, given each component's."""
    own, instruments = section.own, values.instruments
    points, parts = readings.points[own], [Results(*table.results) for table in tables]
    if values.circle is not None:
        offset = instruments.offset[readings.instrument[own]] if instruments else 0 * points.y
        found = _directions(values.circle, points.y, offset, *parts)
    else:
        bounds = readings.underlying(values, model)[0][own]
        # A withheld bound has the noise of any other value, and not that of its reading.
        variance = parts[0].variance - (tables[0].points.known - bounds.known)
        variance = np.maximum(variance, 1e-9 * parts[0].variance)
        part = parts[0]._replace(variance=variance, linear=interpolated(readings.points, gap)[own])
        offset = values.transform.forward(points.y) - bounds.y
        found = _values(values, points.y, (readings.side[own], readings.flagged[own]), offset, part)
    if kind.summed:
        assert points.width is not None
        lengths = "prediction", "linear", "error", "linear_error"
        scaled = {name: getattr(found, name) * points.width for name in lengths}
        found = found._replace(**scaled, variance=found.variance * points.width**2)
    return Withheld(section.points[own], np.array(found))


def _values(
    values: ValueModel, y: Floats, sides: tuple[Floats, Floats], offset: Floats, own: Results
) -> Results:
    """`sides` say where the underlying variable is censored, and where the quantity itself is.

    `offset` is what the transformed value has beyond the underlying reading.
    """
    (side, flagged), mean, deviation = sides, own.prediction + offset, np.sqrt(own.variance)
    prediction, variance = measured.at_points(
        values.transform, True, np.array([mean, own.variance, 0 * mean])
    )
    score = (values.transform.forward(y) - mean) / deviation
    # Of a bound, all that can be said is how far it lies on the wrong side of the prediction.
    residual = np.where(side, side * np.maximum(side * score, 0), own.residual)
    inside = np.where(side, np.abs(residual) <= NORMAL_95, own.inside)
    known = np.where(flagged, np.nan, y)
    errors = known - prediction, known - own.linear
    return Results(prediction, variance, residual, own.outlier, own.linear, inside, *errors)


def _directions(
    circle: Circle, y: Floats, offset: Floats, across: Results, along: Results
) -> Results:
    direction, variance, high = measured.directions(
        circle, (0.975,), np.array(across[:2]), np.array(along[:2])
    )
    linear = circle.wrapped(circle.direction(across.linear, along.linear) + offset)
    error = circle.shortest(y - offset - direction)
    inside, outlier = np.abs(error) <= high - direction, np.zeros(len(y))
    prediction, residual = circle.wrapped(direction + offset), error / np.sqrt(variance)
    return Results(
        prediction, variance, residual, outlier, linear, inside, error, circle.shortest(y - linear)
    )
