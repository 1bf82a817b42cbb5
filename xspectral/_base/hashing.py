"""Randomness that depends on its argument alone."""

from typing import Any

import numpy as np


def mixed(bits: Any) -> Any:
    """Scramble unsigned 64-bit integers, as the SplitMix generator does."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
