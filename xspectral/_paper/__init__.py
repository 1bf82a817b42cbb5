"""The paper's estimator: a spline through the pair sums, and a tail from the variogram."""
