"""Regulators and capacitor controls: their positions, and what they measure."""
