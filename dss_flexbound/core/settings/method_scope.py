"""Which options the paper's problem can honour. Any other is refused, so a new one is too."""

from pydantic import BaseModel

from dss_flexbound.core.modes import MODES, StandardMode

_HONOURED = {
    # They choose the operating point, the devices' bounds and the voltage limits.
    *("engine", "hour", "add_pv", "pv_seed", "resources", "generators", "load_flex", "duration_s"),
    *(
        "reactive_reserve",
        "v_min_pu",
        "v_max_pu",
        "limits",
        "watch",
        "ignore",
        "strict",
        "allowance",
    ),
    # They shape the leader's choice.
    *("mode", "setpoints", "min_power_factor", "max_reactive_share", "up_weight", "symmetric"),
    # They say how it is solved.
    *("method", "linear", "global_solver", "time_limit_s"),
}


def refusal(options: BaseModel, who: str | None = None) -> str | None:
    """The message that names each option that `who` cannot honour, if there is one.

    By default, `who` is the method that the options ask for.
    """
    values = dict(options)
    who = who or ("method=duality" if values["method"] == "duality" else None)
    who = who or ("linear" if values["linear"] else None)
    uncertain = any(value for name, value in values.items() if name.endswith("_uncertainty"))
    # These two mean nothing alone, under any method.
    idle = {"ratings": not values["thermal"], "uncertainty_budget": not uncertain}
    refused = [
        f"{name}={values[name]}"
        for name, field in type(options).model_fields.items()
        if name not in _HONOURED and not idle.get(name) and values[name] != field.default
    ]
    modes = [values["mode"], *(row.mode for row in values["resources"] or () if row.takes_part)]
    refused += [f"mode={m}" for m in dict.fromkeys(modes) if isinstance(MODES.get(m), StandardMode)]
    if not (who and refused):
        return None
    return (
        f"{who} keeps to the paper's problem, and cannot honour {', '.join(refused)}. "
        f"Leave {'it' if len(refused) == 1 else 'them'} out, or use the fast method without linear."
    )
