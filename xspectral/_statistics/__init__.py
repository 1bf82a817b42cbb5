"""What is read from a record: its summary, a sample, pair sums and the variogram."""
