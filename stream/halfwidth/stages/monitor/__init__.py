"""The third stage: merges moments, checks the rule after every unit, and stops."""
