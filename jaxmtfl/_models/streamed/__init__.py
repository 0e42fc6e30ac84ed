"""Fits of streamed designs: the solvers see a few columns, and passes vouch for the rest."""
