"""A feeder in an engine, held at an operating point."""
