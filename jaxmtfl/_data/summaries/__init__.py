"""Tasks from sums or scores, for cohorts that do not hand over their rows."""
