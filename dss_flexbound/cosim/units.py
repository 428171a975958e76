"""The units in which powers and voltages may travel, by the label of their key."""

PHASES = ("a", "b", "c")
LOAD_BY_PHASE = tuple(f"load_{phase}" for phase in PHASES)
SOURCE_BY_PHASE = tuple(f"source_voltage_{phase}" for phase in PHASES)
SOURCE_LABELS = ("source_voltage", *SOURCE_BY_PHASE)

_ACTIVE_KW = {"kW": 1.0, "W": 1e-3, "MW": 1e3}
_COMPLEX_VA = {"VA": 1.0, "kVA": 1e3, "MVA": 1e6, "W": 1.0, "kW": 1e3, "MW": 1e6}
_VOLTS = {"pu": 1.0, "V": 1.0, "kV": 1e3}
SIZES = {
    **dict.fromkeys(("dp_plus", "dp_minus"), _ACTIVE_KW),
    **dict.fromkeys(("baseline_load", "load", *LOAD_BY_PHASE), _COMPLEX_VA),
    **dict.fromkeys(SOURCE_LABELS, _VOLTS),
}
"""Of each unit: in kW for a range, VA for a load, and V for a voltage. The default is first."""
_OTHER_NAMES = {"p.u.": "pu", "per_unit": "pu", "puv": "pu", "volt": "V", "volts": "V"}


def unit_named(label: str, text: object) -> str:
    """Its usual spelling. Letter case is free, except that a small m stands for milli."""
    if label not in SIZES:
        raise ValueError(f"{label!r} has no unit; those that have one are {', '.join(SIZES)}")
    name = str(text).strip()
    name = _OTHER_NAMES.get(name.casefold(), name)
    for unit in SIZES[label]:
        if name.casefold() == unit.casefold() and not name.startswith("m"):
            return unit
    raise ValueError(f"'{label}' cannot be in {text!r}; its units are {', '.join(SIZES[label])}")


def total_of(label: str) -> str:
    """The label from which one of a single phase takes its unit, if it has none."""
    return label[:-2] if label in (*LOAD_BY_PHASE, *SOURCE_BY_PHASE) else label
