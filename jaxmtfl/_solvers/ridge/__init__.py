"""Solvers for normal priors on the weights, which give `autofit` its dense models. NumPy only."""
