"""Design matrices as the solvers know them."""
