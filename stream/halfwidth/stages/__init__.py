"""Ingest, join and monitor as plain functions of a batch and a store. No I/O."""
