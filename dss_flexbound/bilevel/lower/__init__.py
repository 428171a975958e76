"""The lower level: for given setpoints and range, the worst case of each monitored quantity."""
