"""Setpoints and envelopes as IEEE 2030.5 documents. `settings.py` has the units and signs."""
