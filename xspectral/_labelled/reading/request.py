"""The arguments of a call, as one value."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from xspectral._base.options import Method
from xspectral._labelled.reading.companions import named_covariates


@dataclass(frozen=True)
class Request:
    """Where the parts of the record are, and how to fit it, as `fit_yz` was told."""

    variable: Hashable | None = None
    coord: Hashable | None = None
    dim: Hashable | None = None
    by: Any = None
    pool: tuple[Hashable, ...] = ()
    error: Any = None
    covariates: Mapping[str, Any] = field(default_factory=dict)
    censored: Any = None
    block: Any = None
    instrument: Any = None
    time_unit: str = "day"
    method: Method = "hhc"
    """The plainest also serves the calls that fit nothing."""
    adaptive: Any = False
    cutoff: Any = None
    smoothing: Any = None
    max_lag: Any = None
    decay_rate: Any = None
    nugget: Any = None
    trend: Any = "constant"
    periods: Any = None
    transform: Any = None
    limits: Any = None
    circular: Any = None

    @classmethod
    def of(cls, arguments: Mapping[str, Any], **settled: Any) -> Self:
        """Take those of a public function's `arguments` that are fields, unless `settled`."""
        given = {own.name: arguments[own.name] for own in fields(cls) if own.name in arguments}
        given["pool"] = _pooled_dims(given.get("pool"))
        given["covariates"] = named_covariates(given.get("covariates"))
        return cls(**given | settled)


def _pooled_dims(pool: Any) -> tuple[Hashable, ...]:
    if isinstance(pool, str) or not isinstance(pool, Iterable):
        return () if pool is None else (pool,)
    return tuple(dict.fromkeys(pool))
