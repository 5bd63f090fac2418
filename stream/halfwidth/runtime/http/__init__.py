"""Clients of HTTP services: a schema registry, and the receivers of `notify`."""
