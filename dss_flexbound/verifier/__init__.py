"""An independent attempt to break a range. It shares only the engine adapter with the solvers."""
