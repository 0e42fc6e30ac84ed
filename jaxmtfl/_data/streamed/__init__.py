"""Designs that stay as the user holds them, and are read in passes."""
