"""The fit of two records in a few lines."""

from math import tau

import numpy as np

from xspectral._labelled.pair.curves import gain_unit, omega_of, params
from xspectral._labelled.pair.estimation import FittedPair
from xspectral._labelled.results.summary import MOST_LISTED, Page, description, row_of
from xspectral._pair.fit.fit import SIGNIFICANT


def page(fitted: FittedPair) -> Page:
    numbers = params(fitted)
    first, second = description(fitted.first), description(fitted.second)
    lines = [f"First: {first[0]}", f"Second: {second[0]}", *second[1:]]
    rows = list(filter(None, (row_of(name, numbers) for name in ("delay", "p_value"))))
    notes = (*fitted.first.notes, *fitted.second.notes)
    return Page("CrossFit", "joint likelihood", lines, rows, _findings(fitted), notes)


def _findings(fitted: FittedPair) -> list[tuple[str, str]]:
    estimates, unit = fitted.successes, fitted.first.schema.axis.lag_unit.symbol
    related = sum(each.diagnostics["p_value"] < SIGNIFICANT for each in estimates)
    if len(fitted.estimates) > 1:
        return [("Relation", f"significant in {related:,} of {len(estimates):,} pairs")]
    (estimate,), found = estimates, []
    if not related:
        found.append(("Relation", "no more than chance would give, so the delay is held at zero"))

    def described(omega: float) -> str:
        relation, middle = estimate.relation(np.array([omega])), np.zeros(1)
        coherence, gain, phase = (
            read(middle).item() for read in (relation.coherence, relation.gain, relation.phase)
        )
        period, ratio = f"{tau / omega:.4g} {unit}", f"{gain:.3g} {gain_unit(fitted).symbol}"
        numbers = f"coherence {coherence:.2f}, gain {ratio.strip()}, phase {phase:.2f} rad"
        return f"period {period.strip()}: {numbers}"

    if related:
        omega = omega_of([estimate])
        least = estimate.relation(omega).coherence(np.array([-1.96]))[0]
        found.append(("Most surely coherent", described(omega[least.argmax()])))
    lines, sizes = estimate.cross.lines, np.hypot(*estimate.cross.weights.T)
    strongest = np.argsort(-sizes[len(sizes) - len(lines) :])[:MOST_LISTED]
    return found + [("Shared cycle", described(omega)) for omega in lines[strongest, 1]]
