"""Monte Carlo runs of an experiment."""
