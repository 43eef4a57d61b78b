"""JANI models and properties."""
