"""Cross-validation, and the outliers that it shows."""
