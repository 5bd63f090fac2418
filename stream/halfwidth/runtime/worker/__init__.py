"""The worker: a Faust app whose tasks run the stages, a transaction a round."""
