"""`autofit`: the structures that it tries, its search and its report."""
