"""HELICS, its broker, and the processes of a run."""
