"""The second of two records, predicted from both."""
