"""The live page and the report: one renderer, from a status to HTML that needs no other file."""
