"""What the grid, the aggregators and the ISO decide, and when they send it."""
