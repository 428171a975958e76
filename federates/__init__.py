"""HELICS configurations of the federates."""
