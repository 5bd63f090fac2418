"""Moments, boundaries, rules and forecasts. Imports NumPy and SciPy only."""
