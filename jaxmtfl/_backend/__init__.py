"""NumPy or JAX: arrays, loops and threads that serve an eager call and a trace alike."""
