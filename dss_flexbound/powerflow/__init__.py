"""The unbalanced AC power flow for many dispatches at once, with its sensitivities."""
