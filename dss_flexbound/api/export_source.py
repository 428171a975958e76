"""What is to be exported: a result or envelopes that passed their check."""

from os import PathLike

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.results import matching
from dss_flexbound.core.results.envelope_folder import is_envelope_path, read_envelopes
from dss_flexbound.core.results.envelopes import Envelopes
from dss_flexbound.core.results.result import ResourceRange, Result

Source = Result | Envelopes


def read_source(source: Source | str | PathLike[str]) -> Source:
    if isinstance(source, Envelopes) or (
        not isinstance(source, Result) and is_envelope_path(source)
    ):
        envelopes = read_envelopes(source)
        if not any(each.passed for each in envelopes.intervals):
            raise InputError("No interval is secure or degraded, so the limits promise nothing.")
        return envelopes
    result = matching.read_result(source)
    if not result.passed:
        raise InputError(
            f"The result is {result.status}, so its setpoints promise nothing. "
            "Export one that is secure or degraded."
        )
    return result


def stated_for(point: OperatingPoint, result: Result) -> list[ResourceRange]:
    """The result's entry for each of the feeder's resources."""
    stated = matching.matched(result, point)
    if remoded := matching.in_other_modes(stated, point):
        raise InputError(
            f"The result has another mode for {matching.some(remoded)} than its options give, "
            "so the setpoints are ambiguous. Solve again in the mode that you want."
        )
    return stated
