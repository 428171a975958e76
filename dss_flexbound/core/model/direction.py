"""The two ways in which a feeder's total injection can move."""

from typing import Literal

Direction = Literal["up", "down"]
DIRECTIONS: tuple[Direction, Direction] = ("up", "down")
SIGN: dict[Direction, float] = {"up": 1.0, "down": -1.0}
