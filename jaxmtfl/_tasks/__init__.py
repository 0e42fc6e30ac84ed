"""Layouts, padding, sample weights, centring and input checks."""
