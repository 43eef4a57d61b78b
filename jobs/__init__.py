"""One module for each command, and their options and results."""
