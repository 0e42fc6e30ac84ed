"""A prior that is learned from old tasks, and the fit of a new task under it."""
