"""The second stage: turns the events of each unit into one observation, once."""
