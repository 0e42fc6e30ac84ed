"""The solver of penalties that couple the tasks: FISTA and Newton steps on rows of W."""
