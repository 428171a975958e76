"""Plain typed data that every other layer shares.

Powers are injections in kW and kvar: generation is positive and a load is negative.
"""
