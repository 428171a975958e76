"""Proves that every split of a range has a power flow that keeps the limits: docs/proof.md."""
