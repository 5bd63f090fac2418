"""The first stage: checks the records of an input partition, and routes them."""
