"""A user's Python function in place of an aggregator's strategy."""

import json
import sys
import traceback
from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from runpy import run_path

from dss_flexbound.core.errors import FederateError, InputError
from dss_flexbound.cosim.messages import Bid, Range

Split = Callable[[float, Bid, Range], Mapping[str, float]]


def load_function(reference: str) -> Split:
    """From `module:name` or `file.py:name`."""
    source, _, name = reference.rpartition(":")
    remedy = "Give `function` as 'file.py:name' or 'module:name'."
    if not source:
        raise InputError(f"{reference!r} does not say where the function is. {remedy}")
    try:
        if source.endswith(".py"):
            # Like a script, the file may import its neighbours.
            sys.path.append(str(Path(source).parent))
            names = run_path(source, run_name=Path(source).stem)
        else:
            names = vars(import_module(source))
    except Exception as error:
        raise InputError(f"Cannot load {source}: {_describe(error)}. {remedy}") from None
    if not callable(names.get(name)):
        raise InputError(f"{source} has no function {name!r}. {remedy}")
    return names[name]


def dispatch_by(function: Split, award_kw: float, bid: Bid, published: Range) -> str:
    """The dispatch as JSON. Its numbers go out unchecked, for the grid to judge like any other."""
    try:
        dp_kw = {str(name): float(kw) for name, kw in function(award_kw, bid, published).items()}
    except Exception as error:
        traceback.print_exc()
        raise FederateError(
            f"Its function failed with {_describe(error)}. It must take (award_kw, bid, published) "
            "and return kW by resource. The federate's log has the details."
        ) from None
    return json.dumps({"interval": bid.interval, "dp_kw": dp_kw})


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
