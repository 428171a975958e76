"""The check that a range must pass, in the AC model and in OpenDSS."""
