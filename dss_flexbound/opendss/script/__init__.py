"""Reading a user's scripts, without side effects."""
