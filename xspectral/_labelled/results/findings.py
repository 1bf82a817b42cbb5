"""What a fit found besides a smooth spectrum, in words: cycles, jumps and nonstationarity."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from xspectral._base.options import ValueKind
from xspectral._labelled.estimation.state import Fitted
from xspectral._model.interface import Estimate, lines_of

MOST_LISTED = 5
"""How many cycles or jumps a summary or a plot names."""
_VARYING = 0.4  # The standard deviation of a log variance that is worth a mention.
_HEAVY = 20  # Degrees of freedom.
_BROAD = 0.05  # A line's half-width, over its frequency.


def findings(fitted: Fitted) -> Iterator[tuple[str, str]]:
    """Yield a heading and a line for each kind of thing that the fit looked for."""
    if kind := fitted.options.kind:
        yield "Values", "; ".join(_values(fitted, kind))
    if advice := Counter(each.advice for each in fitted.successes if each.advice).most_common(1):
        (options, count), total = advice[0], len(fitted.successes)
        where = f" in {count:,} of {total:,}" * (total > 1)
        yield "Hint", f"the values are skewed{where}; {options} would predict them much better"
    if fitted.options.method == "refined":
        yield "Cycles", _cycles(fitted)
    if fitted.options.adaptive:
        yield "Jumps", _jumps(fitted)
        yield "Variance", _nonstationarity(fitted.successes)


def _values(fitted: Fitted, kind: ValueKind) -> Iterator[str]:
    schema = fitted.schema
    if kind.power is not None:
        yield f"the numbers above are those of {schema.underlying.long_name}"
    if kind.limited:
        yield f"limits {kind.low:g} to {kind.high:g}"
    if kind.flagged:
        yield "some are censored"
    if kind.turn:
        yield f"circular, with a turn of {kind.turn:g}"
    if kind.averaged:
        width = (
            f" of {schema.block:g} {schema.lag_unit.symbol}".rstrip()
            if isinstance(schema.block, float)
            else ""
        )
        yield f"{'sums' if kind.summed else 'means'} over blocks{width}"
    if count := len(kind.instruments):
        yield f"{count} instrument{'s' * (count > 1)}, see instruments()"


def _cycles(fitted: Fitted) -> str:
    lines = [lines_of(estimate.model) for estimate in fitted.successes]
    count = sum(len(each) > 0 for each in lines)
    if not count:
        return "none in the model; peaks() searches further"
    if len(lines) > 1:
        return f"in {count:,} of {len(lines):,} spectra; see peaks()"
    periods = [_period(*line[1:3]) for line in lines[0][np.argsort(-lines[0][:, 0])]]
    listed = ", ".join(periods[:MOST_LISTED])
    named = f"period{'s' * (len(periods) > 1)} {listed} {fitted.schema.lag_unit.symbol}".rstrip()
    return named + _more(len(periods), "peaks")


def _period(omega: float, width: float) -> str:
    """A broad line has no sharp period, and may be only a shoulder of the spectrum."""
    period = 2 * np.pi / omega
    return f"{period:.5g}" if width < _BROAD * omega else f"{float(f'{period:.2g}'):g} (broad)"


def _jumps(fitted: Fitted) -> str:
    found = list(filter(None, (m.fit.events.jumps.likely for m in fitted.members if m)))
    if not found:
        return "none"
    if fitted.series.size > 1:
        return f"{sum(map(len, found)):,} in {len(found):,} series; see jumps()"
    jumps, schema = found[0], fitted.schema
    largest = np.sort(np.argsort(-np.abs(jumps.size))[:MOST_LISTED])
    places = map(schema.axis.named, (jumps.before + jumps.after)[largest] / 2)
    sizes = (
        f"{size:+.3g} {schema.underlying.unit.difference.symbol}" for size in jumps.size[largest]
    )
    listed = ", ".join(f"{size.rstrip()} at {at}" for size, at in zip(sizes, places, strict=True))
    return listed + _more(len(jumps), "jumps")


def _nonstationarity(estimates: Sequence[Estimate]) -> str:
    processes = [
        e.nonstationarity.scales
        for e in estimates
        if e.nonstationarity and e.nonstationarity.scales
    ]
    counts = {
        "rough and quiet stretches": sum(process.deviation[0] > _VARYING for process in processes),
        "noise that varies": sum(process.deviation[1] > _VARYING for process in processes),
        "heavy tails": sum(process.degrees_of_freedom < _HEAVY for process in processes),
    }
    parts = [
        name + f" in {count:,} of {len(estimates):,}" * (len(estimates) > 1)
        for name, count in counts.items()
        if count
    ]
    if spikes := int(sum(estimate.diagnostics["spike_count"] for estimate in estimates)):
        parts.append(f"{spikes:,} spike{'s' * (spikes > 1)} set aside")
    return ", ".join(parts) or "the same all along, with Gaussian errors"


def _more(count: int, method: str) -> str:
    return f" and {count - MOST_LISTED:,} more; see {method}()" if count > MOST_LISTED else ""
