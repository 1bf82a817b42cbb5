"""All of dask: each statistic as chunk, combine, finalize."""
