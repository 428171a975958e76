"""Secure flexibility ranges for OpenDSS feeders. Only the names listed here are public."""

from dss_flexbound.api import solve
from dss_flexbound.core.errors import FlexboundError, InputError
from dss_flexbound.core.options import Options
from dss_flexbound.core.result import Result

__all__ = ["FlexboundError", "InputError", "Options", "Result", "solve"]
