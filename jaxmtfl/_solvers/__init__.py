"""Solvers of one convex problem, and the derivatives of their answers."""
