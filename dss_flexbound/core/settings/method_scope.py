"""Which options the paper's problem can honour. Any other is refused, so a new one is too."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dss_flexbound.core.settings.options import Options

_HONOURED = {
    # They choose the operating point, the devices' bounds and the voltage limits.
    *("engine", "hour", "add_pv", "pv_seed", "resources", "generators", "load_flex", "duration_s"),
    *("reactive_reserve", "v_min_pu", "v_max_pu", "limits", "watch", "ignore", "strict"),
    # They shape the leader's choice.
    *("mode", "setpoints", "min_power_factor", "max_reactive_share", "up_weight", "symmetric"),
    # They say how it is solved.
    *("method", "linear", "global_solver", "time_limit_s"),
}


def refusal(options: "Options", who: str | None = None) -> str | None:
    """The message that names each option that `who` cannot honour, if there is one.

    By default, `who` is the method that the options ask for.
    """
    who = who or ("method=duality" if options.method == "duality" else None)
    who = who or ("linear" if options.linear else None)
    # These two mean nothing alone, under any method.
    idle = {"ratings": not options.thermal, "uncertainty_budget": not options.is_uncertain}
    refused = [
        f"{name}={getattr(options, name)}"
        for name, field in type(options).model_fields.items()
        if name not in _HONOURED and not idle.get(name)
        if getattr(options, name) != field.get_default(call_default_factory=True)
    ]
    if not (who and refused):
        return None
    return (
        f"{who} keeps to the paper's problem, and cannot honour {', '.join(refused)}. "
        f"Leave {'it' if len(refused) == 1 else 'them'} out, or use the fast method without linear."
    )
