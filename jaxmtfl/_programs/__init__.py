"""Compiling, padding and batching: the only place that tells eager calls from traced ones."""
