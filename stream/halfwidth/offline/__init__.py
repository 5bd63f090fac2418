"""The stages and statistics of the worker, run on files."""
