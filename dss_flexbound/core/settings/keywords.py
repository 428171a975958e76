"""The options as users give them: as typed keywords in Python, and as flags on the command line.

A new option is an entry in a group here and a field of `Options`, which validates it. The two are
apart because the command line's help must not wait for pydantic. A test keeps them in step.
"""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, TypedDict, get_args

from dss_flexbound.core.modes import MODES, Mode

if TYPE_CHECKING:
    from dss_flexbound.core.settings.places import Limit
    from dss_flexbound.core.settings.resource_rows import ResourceRow

EngineName = Literal["opendssdirect", "py-dss-interface"]
Method = Literal["fast", "duality"]
GlobalSolver = Literal["scip", "gurobi"]
Setpoints = Literal["optimal", "model", "unity"]
VoltWatt = Literal["standard", "on", "off"]
Curve = str | Sequence[tuple[float, float]]
Controls = Literal["frozen", "live", "optimal"]
Ratings = Literal["normal", "emergency"]
Names = str | Sequence[str]
Limits = str | Sequence["str | Mapping[str, Any] | Limit"]
Table = str | PathLike[str] | Sequence["Mapping[str, Any] | ResourceRow"]

NO_CURVES = {"volt_watt": "standard", "volt_var_points": None, "volt_watt_points": None}
"""The options that only a standard's mode takes, at their defaults."""

_HELD = ", ".join(f"{MODES[name].holds} ({name})" for name in get_args(Mode))
_PLACES = "PLACE is `customers`, a level such as 0.48kV, or a bus or node, with * for any text."


class Flag(NamedTuple):
    usage: str
    """The flag, and the name of its value."""
    default: Any
    help: str
    term: str = ""
    """How a result's heading states a value other than the default: a template that is given the
    value, the same as `percent`, and all `options`."""


class _Basics(TypedDict, total=False):
    mode: Annotated[Mode, Flag("--mode", "pf", f"What inverters hold: {_HELD}.")]
    v_min_pu: Annotated[float, Flag("--vmin PU", 0.95, "Lower voltage limit.")]
    v_max_pu: Annotated[float, Flag("--vmax PU", 1.05, "Upper voltage limit.")]
    load_flex: Annotated[
        float,
        Flag(
            "--load-flex SHARE", 0.2, "Share of its power by which each load may move, either way."
        ),
    ]
    hour: Annotated[
        float | None,
        Flag(
            "--hour H",
            None,
            "Time on the model's daily or yearly shapes.  [default: where the script ends]",
        ),
    ]


class _Model(TypedDict, total=False):
    resources: Annotated[
        Table | None,
        Flag(
            "--resources TABLE.csv",
            None,
            "Which devices take part, with their bounds and modes.  "
            "[default: all loads, PV and storage]",
        ),
    ]
    generators: Annotated[
        Names,
        Flag(
            "--generators PATTERN",
            (),
            "Generators of this name take part; * stands for any text. Can be repeated.",
        ),
    ]
    duration_s: Annotated[
        float | None,
        Flag(
            "--duration SECONDS",
            None,
            "How long storage must hold any point of its range.  "
            "[default: 900, or the interval of a study or of envelopes]",
            "held for {0:g} s",
        ),
    ]
    add_pv: Annotated[
        float | None,
        Flag(
            "--add-pv RATIO",
            None,
            "Add this many kW of PV per kW of load.",
            "added PV of {0:.0%} of the load",
        ),
    ]
    pv_seed: Annotated[int, Flag("--pv-seed N", 0, "Decides which loads get the added PV.")]
    engine: Annotated[
        EngineName,
        Flag(
            "--engine",
            "opendssdirect",
            "The OpenDSS that runs the model; py-dss-interface is EPRI's.",
        ),
    ]


class _Limits(TypedDict, total=False):
    limits: Annotated[
        Limits,
        Flag(
            "--limit PLACE=LOW:HIGH",
            (),
            f"Voltage limits of one place, in pu. {_PLACES} Can be repeated.",
        ),
    ]
    watch: Annotated[
        Names, Flag("--watch PLACE", (), "Watch only such places. Can be repeated.  [default: all]")
    ]
    ignore: Annotated[
        Names, Flag("--ignore PLACE", (), "Do not watch this place. Can be repeated.")
    ]
    allowance: Annotated[
        float,
        Flag(
            "--allowance PU",
            0.0,
            "A node that is out of limits, or closer to one than this, may move this far.",
            "an allowance of {0:g} pu",
        ),
    ]
    strict: Annotated[
        bool,
        Flag("--strict", False, "Apply the limits also to nodes that are already outside them."),
    ]
    thermal: Annotated[
        bool,
        Flag(
            "--thermal",
            False,
            "Also keep lines and transformers within their ratings.",
            "{options.ratings} ratings",
        ),
    ]
    ratings: Annotated[Ratings, Flag("--ratings", "normal", "Which ratings --thermal keeps.")]
    max_unbalance: Annotated[
        float | None,
        Flag(
            "--max-unbalance SHARE",
            None,
            "Also keep |V2|/|V1| below this at every three-phase bus.",
            "unbalance at most {percent:g}%",
        ),
    ]
    max_boundary_kvar: Annotated[
        float | None,
        Flag(
            "--max-boundary-kvar KVAR",
            None,
            "Also keep the reactive power drawn from the source this close to what it is now.",
            "boundary within {0:g} kvar",
        ),
    ]


class _Inverters(TypedDict, total=False):
    setpoints: Annotated[
        Setpoints,
        Flag(
            "--setpoints",
            "optimal",
            "Optimise the setpoints, or hold the model's own settings or unity power factor.",
        ),
    ]
    reactive_reserve: Annotated[
        float,
        Flag(
            "--reactive-reserve SHARE",
            0.0,
            "Share of each inverter's kVA that is kept for reactive power; may curtail.",
        ),
    ]
    min_power_factor: Annotated[
        float,
        Flag(
            "--min-power-factor PF", 0.9, "Lowest power factor that an inverter may be set to hold."
        ),
    ]
    max_reactive_share: Annotated[
        float, Flag("--max-reactive-share SHARE", 0.44, "Most kvar per kVA, for setpoints in kvar.")
    ]
    volt_watt: Annotated[
        VoltWatt,
        Flag(
            "--volt-watt",
            "standard",
            "In a standard's mode, whether inverters also follow its volt-watt curve.",
            "volt-watt {0}",
        ),
    ]
    volt_var_points: Annotated[
        Curve | None,
        Flag(
            "--volt-var-points PU:SHARE,...",
            None,
            "Your own volt-var curve for a standard's mode, in shares of the kVA, "
            "as 0.95:0.3,1.05:-0.3.",
            "own volt-var points",
        ),
    ]
    volt_watt_points: Annotated[
        Curve | None,
        Flag(
            "--volt-watt-points PU:SHARE,...",
            None,
            "Your own volt-watt curve, as 1.05:1,1.09:0.2. It switches volt-watt on.",
            "own volt-watt points",
        ),
    ]


class _Controls(TypedDict, total=False):
    controls: Annotated[
        Controls,
        Flag(
            "--controls",
            "frozen",
            "Regulators and capacitors stay (frozen), act by their own rules (live), "
            "or are set with the range (optimal).",
            "{0} controls",
        ),
    ]
    max_tap_steps: Annotated[
        int | None,
        Flag(
            "--max-tap-steps N",
            None,
            "With --controls optimal, how far each tap may move.  [default: its whole range]",
            "at most {0} tap steps",
        ),
    ]
    temporary_limits: Annotated[
        str | tuple[float, float] | None,
        Flag(
            "--temporary-limits LOW:HIGH",
            None,
            "With --controls live, wider voltage limits until they have reacted, as 0.917:1.058.",
            "{0[0]:g} to {0[1]:g} pu until controls react",
        ),
    ]


class _Uncertainty(TypedDict, total=False):
    load_uncertainty: Annotated[
        float,
        Flag(
            "--load-uncertainty SHARE",
            0.0,
            "The range holds when each load is off by up to this share.",
            "loads within {percent:g}%",
        ),
    ]
    sun_uncertainty: Annotated[
        float,
        Flag(
            "--sun-uncertainty SHARE",
            0.0,
            "The range holds when each PV system's sun is off by up to this share.",
            "sun within {percent:g}%",
        ),
    ]
    source_uncertainty: Annotated[
        float,
        Flag(
            "--source-uncertainty SHARE",
            0.0,
            "The range holds when the source voltage is off by up to this share.",
            "source within {percent:g}%",
        ),
    ]
    uncertainty_budget: Annotated[
        float | None,
        Flag(
            "--uncertainty-budget N",
            None,
            "How many devices may be off at once.  [default: all]",
            "at most {0:g} off at once",
        ),
    ]


class _Goal(TypedDict, total=False):
    up_weight: Annotated[
        float, Flag("--up-weight SHARE", 0.5, "Worth of a kW up; a kW down is worth the rest of 1.")
    ]
    symmetric: Annotated[bool, Flag("--symmetric", False, "Ask for the same range up and down.")]
    min_device_share: Annotated[
        float,
        Flag(
            "--min-device-share SHARE",
            1.0,
            "Each device's own range may be narrowed down to this share of it.",
            "device share at least {0:g}",
        ),
    ]


class _Search(TypedDict, total=False):
    prove: Annotated[
        bool,
        Flag("--prove", False, "Give the widest range that can be proved, not only searched."),
    ]
    time_limit_s: Annotated[
        float | None,
        Flag(
            "--time-limit SECONDS",
            None,
            "Stop searching then, and give the best range that has passed the check.",
        ),
    ]
    method: Annotated[Method, Flag("--method", "fast", "The fast method, or the published one.")]
    global_solver: Annotated[
        GlobalSolver, Flag("--global-solver", "scip", "The solver for --method duality.")
    ]
    linear: Annotated[
        bool,
        Flag(
            "--linear",
            False,
            "Solve the linear problem that both methods share, with no AC correction.",
        ),
    ]


class OptionKeywords(_Basics, _Model, _Limits, _Inverters, _Controls, _Uncertainty, _Goal, _Search):
    """The keywords of `solve`, in the order of its help."""


GROUPS = {
    "Start here": tuple(_Basics.__annotations__),
    "The model and its resources": tuple(_Model.__annotations__),
    "Limits": tuple(_Limits.__annotations__),
    "Inverters": tuple(_Inverters.__annotations__),
    "Regulators and capacitors": tuple(_Controls.__annotations__),
    "Uncertainty": tuple(_Uncertainty.__annotations__),
    "The shape of the range": tuple(_Goal.__annotations__),
    "The search": tuple(_Search.__annotations__),
}
"""The keywords by purpose, under the headings of the help and the manual."""
KEYWORDS = {name: get_args(hint) for name, hint in OptionKeywords.__annotations__.items()}
"""The type and the `Flag` of each option."""
