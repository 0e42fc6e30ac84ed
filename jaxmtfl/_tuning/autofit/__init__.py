"""`autofit`: the structures that it tries, its search, its blend and its report."""
