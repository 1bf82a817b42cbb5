"""The figure of a pair: coherence, gain and phase, and the cross-covariance."""

from math import tau
from typing import Any

import numpy as np

from xspectral._base.points import Floats
from xspectral._labelled.pair.curves import gain_unit, lags_of, omega_of
from xspectral._labelled.pair.estimation import FittedPair
from xspectral._labelled.plots.figures import plt
from xspectral._labelled.plots.style import ACCENT, BAND, GUIDE, MODEL, finish, literal, titled
from xspectral._labelled.plots.view import choose
from xspectral._labelled.units import Unit
from xspectral._pair.estimate import PairEstimate

_SCORES = np.array([0.0, -1.96, 1.96])


def overview(fitted: FittedPair, series: Any, ax: Any) -> Any:
    view = choose(fitted.first, series, None)
    estimate = next(each for each in fitted.successes if each.first is view.member.estimate)
    if ax is None:
        figure, ax = plt.subplots(2, 2, figsize=(10, 6.6), layout="constrained")
        figure.suptitle(literal(", ".join(filter(None, [fitted.subject, view.name]))))
    axes, omega = list(np.ravel(ax)), omega_of([estimate])
    relation, lag = estimate.relation(omega), fitted.first.schema.axis.lag_unit
    coherence, gain = relation.coherence(_SCORES), relation.gain(_SCORES)
    # Gain and phase mean little where the coherence may be zero, so there they are dotted.
    known = coherence[1] > 0
    shown = gain[0, known] if known.any() else gain[0]
    limits = {"yscale": "log", "ylim": (shown.min() / 3, 3 * shown.max())} if shown.all() else {}
    turns = {
        "yticks": np.pi * np.arange(-1, 1.1, 0.5),
        "yticklabels": ["−π", "−π/2", "0", "π/2", "π"],
    }
    panels: list[tuple[Floats, Any, dict[str, Any]]] = [
        (coherence, True, {"ylabel": "squared coherence", "ylim": (0, 1.02)}),
        (gain, known, {"ylabel": titled("gain", gain_unit(fitted)), **limits}),
        (relation.phase(_SCORES), known, {"ylabel": "phase [rad]", "ylim": (-3.3, 3.3), **turns}),
    ]
    for panel, (values, solid, settings) in zip(axes, panels, strict=False):
        _curve(panel, omega / tau, values, solid, wraps="yticks" in settings)
        panel.set(xscale="log", xlim=omega[[0, -1]] / tau, **settings)
        panel.set_xlabel(titled("frequency", lag**-1))
        finish(panel)
    for panel in axes[3:4]:
        _correlation(panel, estimate, lag)
    return axes[0].figure


def _curve(ax: Any, frequency: Floats, values: Floats, solid: Any, *, wraps: bool) -> None:
    """Draw an estimate with its limits. A phase is drawn again a turn above and below."""
    if wraps:
        values = values + np.unwrap(values[0]) - values[0]
    first, last = np.round(np.sort(-values[0] / tau)[[0, -1]]) if wraps else (0, 0)
    for number, turn in enumerate(np.arange(first - wraps, last + wraps + 1)[:64]):
        middle, low, high = values + tau * turn
        labels = [None, None] if number else ["fit", "95% band"]
        ax.plot(frequency, middle, color=MODEL, linestyle=":", linewidth=1)
        ax.plot(frequency, np.where(solid, middle, np.nan), color=MODEL, label=labels[0])
        ax.fill_between(frequency, low, high, **BAND, label=labels[1])


def _correlation(ax: Any, estimate: PairEstimate, unit: Unit) -> None:
    lag, delay, numbers = lags_of([estimate]), estimate.cross.delay, estimate.diagnostics
    size = np.sqrt(estimate.first.model.variance * estimate.second.model.variance)
    ax.plot(lag, estimate.cross.covariance(lag) / size, color=MODEL)
    ax.axhline(0, **GUIDE)
    label = f"delay {delay:.3g} ± {numbers['delay_error']:.2g}, p = {numbers['p_value']:.1g}"
    ax.axvline(delay, color=ACCENT, linewidth=1, linestyle="--", label=label)
    ax.set(xlabel=titled("lag of the second", unit), ylabel="cross-correlation", xlim=lag[[0, -1]])
    finish(ax)
