"""Monte Carlo studies and their sharding."""
