"""The blocks of some points as they are, with no trend and no change of units."""

import numpy as np

from xspectral._linear.blocks import Blocks, Nodes, lay_out
from xspectral._statistics.sample import whole


def blocks_of(points):
    count = len(points)
    rest = np.empty((count, 0)), np.zeros(count, int), np.ones(count, bool)
    return Blocks.of(Nodes(points.x, points.y, points.known, *rest), [lay_out(whole(points))])
