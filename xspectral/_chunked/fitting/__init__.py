"""The reads of a record that feed the estimators."""
