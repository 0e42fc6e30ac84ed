"""Inclusion probabilities: a sum of single effects over tasks."""
