"""Paths, folds, cross-validation and stability selection."""
