"""How the variances of the signal and of the noise change along a record."""
