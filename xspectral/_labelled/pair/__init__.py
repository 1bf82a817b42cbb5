"""The labelled side of two records: reading and fitting them, results, storage and plots."""
