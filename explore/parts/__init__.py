"""A run's states, cut into parts that are explored together, each by a worker of its own."""
