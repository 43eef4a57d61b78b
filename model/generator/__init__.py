"""The native successor function: its calling convention and its two sources."""
