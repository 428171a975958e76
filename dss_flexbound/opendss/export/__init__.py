"""Scripts for plain OpenDSS."""
