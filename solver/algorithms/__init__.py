"""The algorithms that bound a sub-model, and those that read more from it."""
