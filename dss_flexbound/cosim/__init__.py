"""The HELICS co-simulation: study file, federates, market and launcher."""
