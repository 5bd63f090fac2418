"""Reaching the cluster, its topics, and what the commands do on it."""
