"""Models: f(ω), C(h) and the variogram from one set of coefficients."""
