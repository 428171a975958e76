"""The transmission system: a MATPOWER case and its DC optimal power flow."""
