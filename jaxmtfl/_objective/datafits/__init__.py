"""Losses as the solvers know them, one in each file."""
