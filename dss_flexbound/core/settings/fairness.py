"""The rules by which sites share what the network can take."""

from typing import Literal

Fairness = Literal["proportional", "equal", "max-min", "total"]

RULES: dict[Fairness, str] = {
    "proportional": "Each site gets the same share of its capacity.",
    "equal": "Each site gets the same kW, or its capacity if that is less.",
    "max-min": "As equal; then the sites that can take more rise together, until none can.",
    "total": "The sum is as large as it can be, whoever loses.",
}
