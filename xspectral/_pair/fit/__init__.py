"""The joint fit of two records: a scan for the delay, then the likelihood of both."""
