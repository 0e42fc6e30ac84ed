"""The tasks: reading them from arrays, tables, files or summaries, and holding them."""
