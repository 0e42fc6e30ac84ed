"""Paths, cross-validation, stability selection and autofit."""
