"""Choosing a solver, and what is added to its result."""
