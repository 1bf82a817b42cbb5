"""The one test of spikes and jumps: does the tail of the record's other scores explain this one?

A score is a squared size over its usual variance. The ordinary ones follow Student's law, with
unknown degrees of freedom, and any number of events of any size may lie among them. Showers and
floods thin out by degrees, and so make a heavy tail. A gross error lies beyond a gap.
"""

import numpy as np

from xspectral._base.normal import MEDIAN_SQUARE, median
from xspectral._base.points import Floats

CANDIDATE = 20.0
"""No lower score has a chance."""
TAIL = 4.0
"""No lower score says anything of the tail."""
NEAR, AROUND = 2, 8
"""The points on each side that show whether a change is abrupt, and whether it has company."""
_WINDOW = 49  # Points that show the usual score. The longest burst must not fill half of them.
_LENIENCE = 1.5  # A local median is noisy, so it counts only this far above the record's.
# With fewer degrees of freedom, a record's variance would rest on its one largest value.
_FREEDOMS = np.array([3, 4.5, 7, 12, 25, 100])[:, None]
_FREEDOM_ODDS = np.array([1, 1, 1, 1, 2, 6])[:, None]
_EVENTS = np.geomspace(0.1, 1e4, 16)  # How many a record may expect, each as likely.
_ONSET, _BREADTH = 30.0, 10.0  # Half of the events' scores lie within so many e-folds of the onset.
_COMMON, _FEWEST = 0.01, 16  # Extremes recur if they are this share of the points, and so many.
_ONE_SIDED = 0.7  # The mean of their signs.
_SPREAD = 3.5  # Their median size, over the tenth centile's excess above a candidate's.
_NEGLIGIBLE = 0.05  # A chance within this of 0 or 1 is taken as that.


def typical(scores: Floats) -> float:
    """Return the size of an ordinary score. One that is NaN is of no point."""
    known = scores[~np.isnan(scores)]
    return median(known) / MEDIAN_SQUARE if len(known) else 1.0


def usual(scores: Floats, floor: Floats) -> Floats:
    """Return that at each point: the record's, or more where the scores around are higher."""
    from scipy.ndimage import median_filter

    known = np.flatnonzero(~np.isnan(scores))
    if not len(known):
        return np.ones(len(scores))
    local = median_filter(scores[known], min(_WINDOW, (len(known) - 1) | 1), mode="reflect")
    level = np.maximum(local / (_LENIENCE * MEDIAN_SQUARE), typical(scores))
    if len(known) < len(scores):
        level = np.interp(np.arange(len(scores)), known, level)
    return np.maximum(np.maximum(level, floor), 1e-100)


def recurring(scores: Floats, sizes: Floats, count: int) -> float:
    """Return the usual score of extremes that are a part of the signal, or 1 if there are none.

    Over a quiet base, showers stand as far out as any error. But they are common among the `count`
    points, lie on one side, and come in all sizes down to none.
    """
    sizes, scores = sizes[scores > CANDIDATE], scores[scores > CANDIDATE]
    if len(scores) <= _FEWEST / 2:
        return 1.0
    side = np.sign(sizes).mean()
    small, middle, large = np.quantile(scores[sizes * side >= 0], [0.1, 0.5, 0.9])
    common = np.sqrt(len(scores) / max(_COMMON * count, _FEWEST))
    spread = np.sqrt(middle / max(small - CANDIDATE, 1e-9)) / _SPREAD
    # They count in part from √½ of each of the three marks.
    return float(large ** np.clip(2 * min(common, abs(side) / _ONE_SIDED, spread) ** 2 - 1, 0, 1))


def p_value(scores: Floats, total: int) -> Floats:
    """Return the chance that one of `total` Gaussian scores is as high."""
    from scipy.special import chdtrc

    return -np.expm1(-total * chdtrc(1, scores))


def chances(scores: Floats, others: Floats, share: float) -> Floats:
    """Return the chance that each score is an event, in a series that is a `share` of the data."""
    from scipy.special import betaln, fdtrc

    if not (scores > CANDIDATE).any():
        return np.zeros(len(scores))
    tail = np.append(scores, others[others > TAIL]).clip(1e-9, 1e200)
    counted = tail > TAIL
    beyond, far = fdtrc(1, _FREEDOMS, TAIL), fdtrc(1, _FREEDOMS, CANDIDATE)
    trials = (np.count_nonzero(counted & (tail < CANDIDATE)) + 1) / (beyond - far)

    # The logarithms of how many scores each kind expects, in one e-fold about each.
    ordinary = np.log(trials * np.sqrt(tail / _FREEDOMS)) - betaln(0.5, _FREEDOMS / 2)
    ordinary -= (_FREEDOMS + 1) / 2 * np.log1p(tail / _FREEDOMS)
    high = tail > CANDIDATE
    onset = (1 - CANDIDATE / tail[high]) ** 2
    event = np.log(onset * _BREADTH / (_BREADTH + np.log1p(tail[high] / _ONSET)) ** 2)
    event = event + np.log(share * _EVENTS)[:, None]
    either = np.logaddexp(ordinary[:, None, high], event)

    belief = either.sum(axis=2) + ordinary[:, counted & ~high].sum(axis=1, keepdims=True)
    belief += np.log(_FREEDOM_ODDS) - trials * beyond - share * _EVENTS
    weights = np.exp(belief - belief.max())
    chance = np.zeros(len(tail))
    chance[high] = np.einsum("fe,fes->s", weights, np.exp(event - either)) / weights.sum()
    return np.clip((chance[: len(scores)] - _NEGLIGIBLE) / (1 - 2 * _NEGLIGIBLE), 0, 1)
