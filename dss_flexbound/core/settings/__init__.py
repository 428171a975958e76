"""What a user chooses: options, places and the resource table."""
