"""The factor of K, for the likelihood and for kriging, and the one least squares."""
