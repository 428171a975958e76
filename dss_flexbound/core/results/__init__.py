"""The result of a solve, and what is derived from it."""
