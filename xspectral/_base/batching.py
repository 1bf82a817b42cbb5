"""Long arrays a stretch at a time, so that tables with a row for each entry fit the cache."""

_BATCH = 2048


def batches(count: int, size: int = _BATCH) -> list[slice]:
    """Return slices that cover `count` entries. There is always at least one."""
    return [slice(start, start + size) for start in range(0, count or 1, size)]
