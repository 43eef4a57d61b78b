"""Expressions, networks and properties, and the builder that writes them in Python."""
