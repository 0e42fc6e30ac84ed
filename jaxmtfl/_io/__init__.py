"""Files: a zip archive of NumPy arrays, with a JSON header that describes them."""
