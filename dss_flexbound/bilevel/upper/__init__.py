"""The upper level: the search for the setpoints that give the widest range."""
