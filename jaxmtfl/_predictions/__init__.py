"""From a fit to new rows: predictions, survival curves and intervals."""
