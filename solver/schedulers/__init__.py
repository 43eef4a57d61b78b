"""Time-dependent decisions, by number and as users see them."""
