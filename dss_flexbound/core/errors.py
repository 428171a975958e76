"""Expected failures. Each message names the cause and the remedy."""


class FlexboundError(Exception):
    """Base of every error that dss-flexbound raises on purpose."""

    exit_status = 3


class InputError(FlexboundError):
    """A file, an option or a model cannot be used as given."""

    exit_status = 2


class EngineError(FlexboundError):
    """OpenDSS failed."""


class ConvergenceError(EngineError):
    """A power flow, or the controls around it, found no steady state."""


class SolverError(FlexboundError):
    """An optimisation solver failed."""


class UnstableError(SolverError):
    """A solver's own power flow found no solution near the operating point."""

    def __str__(self) -> str:
        return (
            "The power flow has no stable solution around the operating point. "
            "Look for an overloaded or a floating part of the feeder."
        )


class FederateError(FlexboundError):
    """A federate or the broker failed."""
