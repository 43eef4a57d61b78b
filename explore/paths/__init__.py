"""Single paths through a model, for people to read: likely ones, and simulated ones."""
