"""What the promise makes of each class, property and option of OpenDSS."""
