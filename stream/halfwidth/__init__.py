"""halfwidth says when an A/B test has enough data."""
