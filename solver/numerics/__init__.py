"""What the algorithms share: the Bellman operator, Poisson weights and special arithmetic."""
