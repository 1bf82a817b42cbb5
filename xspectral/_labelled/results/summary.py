"""A fit in a few lines, as text and as HTML: its numbers, and what else it found."""

import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from html import escape
from typing import NamedTuple

import numpy as np
import xarray as xr

from xspectral._base.options import ValueKind
from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.reading.axis import Label
from xspectral._labelled.reading.options import TRENDS
from xspectral._labelled.results.params import params
from xspectral._labelled.units import strip
from xspectral._model.interface import Estimate, lines_of

_METHODS = {
    "refined": "Yang-Zhu, refined by likelihood",
    "closed_form": "Yang-Zhu, closed form",
    "hhc": "Huang-Hsing-Cressie",
}
_SHOWN = (
    "variance",
    "nugget",
    "correlation_length",
    "decay_rate",
    "fractal_dimension",
    "mean",
    "power",
    "shift",
)
_INTERNAL = ("cutoff", "tail_scale", "smoothing")
_HINTS = {"variance": "signal", "nugget": "noise", "decay_rate": "minus the spectrum's slope"}

# Colours are the page's own, or translucent, so that any theme suits them.
_STYLE = """
.xspectral{font:13px/1.5 system-ui,sans-serif;max-width:60em}
.xspectral header{padding-bottom:.4em;border-bottom:1px solid #8886}
.xspectral header b{font-size:1.1em;margin-right:.6em}
.xspectral .dim{opacity:.7}
.xspectral table{border-collapse:collapse;margin:.4em 0;color:inherit;font:inherit;border:0}
.xspectral table tr,.xspectral table tbody tr:nth-child(odd){background:none}
.xspectral table tbody tr:hover{background:#8882}
.xspectral table td,.xspectral table th{padding:.12em 1em .12em 0;text-align:left;border:0}
.xspectral table th{font:12px ui-monospace,monospace}
.xspectral table td.value{text-align:right;font-weight:600;padding-right:.4em}
.xspectral table td.value,.xspectral table td.spread{white-space:nowrap}
.xspectral .note{margin:.4em 0;padding:.3em .7em;border-left:3px solid #e69f00;background:#e69f0022}
""".replace("\n", "")
MOST_LISTED = 5
"""How many cycles or jumps a summary or a plot names."""
_VARYING = 0.4  # The standard deviation of a log variance that is worth a mention.
_HEAVY = 20  # Degrees of freedom.
_BROAD = 0.05  # A line's half-width, over its frequency.


class _Row(NamedTuple):
    name: str
    value: str
    spread: str
    unit: str
    long_name: str
    remark: str = ""


class Page(NamedTuple):
    """What a summary shows."""

    kind: str
    method: str
    description: list[str]
    rows: list[_Row]
    findings: list[tuple[str, str]]
    notes: tuple[str, ...]
    internal: str = ""

    def text(self) -> str:
        name, value, spread, unit = (max(len(row[k]) for row in self.rows) for k in range(4))
        table = [
            f"  {row.name:<{name}}  {row.value:>{value}} {row.spread:<{spread}}  "
            f"{row.unit:<{unit}}  {row.remark or _HINTS.get(row.name, '')}".rstrip()
            for row in self.rows
        ]
        internal = [("Model", self.internal)] if self.internal else []
        lines = [*self.findings, *internal, *(("Note", note) for note in self.notes)]
        wrapped = [
            textwrap.fill(f"{key}: {line}", 88, subsequent_indent="  ") for key, line in lines
        ]
        title = f"<xspectral.{self.kind}> {self.method}"
        return "\n".join([title, *self.description, *table, *wrapped])

    def html(self) -> str:
        table = "".join(
            "<tr><th>{}</th><td class='value'>{}</td><td class='spread dim'>{}</td><td>{}</td>"
            "<td class='dim'>{} <i>{}</i></td></tr>".format(*map(escape, row))
            for row in self.rows
        )
        description = "".join(f"<div>{escape(line)}</div>" for line in self.description)
        found = "".join(f"<div><b>{key}:</b> {escape(line)}</div>" for key, line in self.findings)
        internal = self.internal and f"<div class='dim'>Model: {escape(self.internal)}</div>"
        notes = "".join(f"<div class='note'>{escape(note)}</div>" for note in self.notes)
        return (
            f"<div class='xspectral'><style>{_STYLE}</style><header><b>{self.kind}</b>"
            f"<span class='dim'>{self.method}</span>{description}</header>"
            f"<table><tbody>{table}</tbody></table>{found}"
            f"{internal}{notes}</div>"
        )


def page(fitted: Fitted) -> Page:
    (rows, internal), method = _rows(fitted), _METHODS[fitted.options.method]
    found = list(_findings(fitted))
    return Page("SpectralFit", method, description(fitted), rows, found, fitted.notes, internal)


def description(fitted: Fitted) -> list[str]:
    schema, trend = fitted.schema, fitted.options.trend
    members = [member for member in fitted.members if member is not None]
    terms = [TRENDS[trend.powers], *(f"period {period:g}" for period in trend.periods)]
    terms += schema.covariate_names
    lines = [
        f"{_named(schema.values)} along {_named(schema.axis.label)}: "
        f"{sum(member.fit.count for member in members):,} points, trend {' + '.join(terms)}"
    ]
    if fitted.series.dims:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in fitted.series.sizes.items())
        pooled = f", pooled over {', '.join(map(str, fitted.pool))}" if fitted.pool else ""
        lines.append(f"{len(members):,} series ({sizes}){pooled}; median [least, greatest]")
    if fitted.observations is None:
        lines.append("Restored without its data: pass data= to krige")
    return lines


def _named(label: Label) -> str:
    return f"{label.name} [{label.unit.symbol}]" if label.unit.symbol else label.name


def _rows(fitted: Fitted) -> tuple[list[_Row], str]:
    """Return the table, and the model's internals in a line."""
    numbers = params(fitted)
    trend = [str(name) for name in numbers if f"{name}_error" in numbers and name not in _SHOWN]
    if trend == ["trend_constant"] and numbers["mean"].equals(numbers["trend_constant"]):
        numbers, trend = numbers.rename(trend_constant_error="mean_error"), []
    rows = (row_of(name, numbers) for name in [*_SHOWN, *trend] if name in numbers)
    internal = filter(None, (row_of(name, numbers) for name in _INTERNAL if name in numbers))
    line = ", ".join(f"{row.name} {row.value} {row.unit}".rstrip() for row in internal)
    return [_marked(row, numbers) for row in rows if row is not None], line


def _marked(row: _Row, numbers: xr.Dataset) -> _Row:
    """Mark the numbers that rest on a tail which noise hides, or the sampling does not reach."""
    if (
        row.name not in ("decay_rate", "fractal_dimension")
        or "decay_rate_determined" not in numbers
    ):
        return row
    fitted = np.isfinite(numbers["decay_rate"].values)
    vague = int((fitted & ~numbers["decay_rate_determined"].values).sum())
    where = f" in {vague:,} of {fitted.sum():,}" * (fitted.size > 1)
    return row._replace(remark=f"(not determined{where})") if vague else row


def row_of(name: str, numbers: xr.Dataset) -> _Row | None:
    values, unit = strip(numbers[name])
    error = numbers.get(f"{name}_error")
    if error is not None:  # A nugget at its floor is 0, and not 8.89e-22.
        values = np.where(np.abs(values) < 1e-6 * strip(error)[0], 0.0, values)
    values = np.asarray(values)[~np.isnan(values)]
    if not values.size:
        return None
    if values.size > 1:
        spread = f"[{values.min():.4g}, {values.max():.4g}]"
    else:
        errors = np.ravel(0.0 if error is None else strip(error)[0])
        spread = "".join(f"± {size:.2g}" for size in errors[errors > 0])
    long_name = numbers[name].attrs["long_name"]
    return _Row(name, f"{np.median(values):.4g}", spread, unit.symbol, long_name)


def _findings(fitted: Fitted) -> Iterator[tuple[str, str]]:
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
        fixed = isinstance(schema.block, float)
        width = f" of {schema.block:g} {schema.lag_unit.symbol}".rstrip() if fixed else ""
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
    found = (each.nonstationarity for each in estimates)
    processes = [own.scales for own in found if own and own.scales]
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
