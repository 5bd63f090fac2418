"""A Kafka and other child processes on this machine, for the demo and the tests."""
