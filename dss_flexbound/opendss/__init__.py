"""The only code that knows an OpenDSS engine."""
