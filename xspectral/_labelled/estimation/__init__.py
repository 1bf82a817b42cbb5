"""Step 2: every series is fitted, and the estimates are kept with their labels."""
