"""The transmission system: a MATPOWER case, its DC optimal power flow and its AC power flow."""
