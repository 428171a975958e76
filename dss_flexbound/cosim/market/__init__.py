"""Clearing the market, with or without a transmission network."""
