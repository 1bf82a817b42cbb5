"""A fit in a few lines, as text and as HTML."""

import textwrap
from html import escape
from typing import NamedTuple

import numpy as np
import xarray as xr

from xspectral._labelled.estimation.state import Fitted
from xspectral._labelled.reading.axis import Label
from xspectral._labelled.reading.options import TRENDS
from xspectral._labelled.results.findings import findings
from xspectral._labelled.results.params import params
from xspectral._labelled.units import strip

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
    found = list(findings(fitted))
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
