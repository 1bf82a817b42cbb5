"""The read of a long record for the means of its points on nodes, within some windows."""

import numpy as np

from xspectral._base.points import Points
from xspectral._chunked.record import Survey
from xspectral._chunked.tasks import evaluate, reduce
from xspectral._model.interface import Estimate
from xspectral._pair.fit.means import means_of, merged, node_sums
from xspectral._pair.fit.resolutions import Windows


def node_means(survey: Survey, estimate: Estimate, series: int, windows: Windows) -> list[Points]:
    """Read only the pieces that a window touches."""
    ends = windows.starts + windows.length
    jobs = [
        (piece.points, estimate, series, windows)
        for piece in survey.pieces
        if ((windows.starts <= piece.stop) & (ends > piece.start)).any()
    ]
    (sums,) = evaluate(reduce(node_sums, merged, jobs)) if jobs else (np.empty((6, 0)),)
    return means_of(sums, windows)
