"""The process that directs the shards and publishes whole frames."""
