"""Simulated runs: to find states, and to replay a scheduler."""
