"""Formats that list every transition."""
