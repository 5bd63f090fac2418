"""The only package that knows Faust, Kafka or RocksDB."""
