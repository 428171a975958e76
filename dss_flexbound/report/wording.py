"""A result in words, the same on the terminal and in a report."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence, Set

from dss_flexbound.core.model.monitored import TOLERANCE_PU
from dss_flexbound.core.results.proof import Proof
from dss_flexbound.core.results.result import Binding, Result
from dss_flexbound.core.results.snapshot import Split
from dss_flexbound.core.settings.keywords import KEYWORDS
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.terms import Term, other_notes
from dss_flexbound.opendss.monitored import QUANTITIES, quantity_of

_FIXED = {"model": "the model's own setpoints", "unity": "unity power factor"}


def meaning_of(result: Result) -> str:
    """What the result's status means for its range."""
    if result.status == "infeasible":
        return _none_found(result)
    if not result.passed:
        return "The range did not pass the check in OpenDSS. Do not rely on it."
    return "The range passed the check in OpenDSS."


def status_of(result: Result) -> str:
    """The status, and whether the range is proved if that was asked for."""
    if not (result.passed and (result.proved or result.options.prove)):
        return result.status
    return f"{result.status}, {'proved' if result.proved else 'not proved'}"


def proof_of(result: Result) -> Iterator[str]:
    """What was proved of a checked range. Its terms say why nothing was."""
    if not result.passed or (proof := result.proof) is None:
        return
    if not result.proved:
        yield "It is searched, not proved."
        return
    part = "all" if proof.share >= 1 else proved_percent(proof)
    yield (
        "For every split, the power flow is proved to have a solution that keeps the limits. "
        f"The range is {part} of the one that the search found."
    )
    yield from difference_of(proof)


def boundary_of(result: Result) -> Iterator[str]:
    if result.boundary_kvar:
        low, high = result.boundary_kvar
        yield f"For any split, the feeder draws {low:z,.1f} to {high:z,.1f} kvar from its source."


def proved_percent(proof: Proof) -> str:
    """Rounded down, so that a part never reads as the whole."""
    return f"{math.floor(1000 * proof.share) / 10:.1f}%"


def difference_of(proof: Proof) -> Iterator[str]:
    if proof.largest_difference_pu is not None:
        yield (
            "In the splits that were replayed, the proof's model and OpenDSS differ by at most "
            f"{proof.largest_difference_pu:.1e} pu."
        )


def _none_found(result: Result) -> str:
    """Say where the search ended, without claiming that no setpoints exist."""
    text = "No setpoints were found that keep the limits, even with no dispatch."
    if result.binding:
        entry = result.binding[0]
        limit, value = limit_cells(entry.limit, entry.worst)
        return f"{text} The search ended with {entry.name} at {value}, against its {limit}."
    for node, v_pu in result.already_out_of_limits.items():
        return f"{text} {node} is already out of limits, at {v_pu:.4f} pu."
    return text


def heading_of(result: Result) -> str:
    """The options that shaped a result, as one line for its heading."""
    options, takes_part = result.options, result.options.participation()
    taking_part = [each for each in result.resources if takes_part(each.name)]
    modes = {each.mode for each in taking_part if each.mode} or {result.mode}
    words = option_words(options, modes, result.v_min_pu, result.v_max_pu)
    return ", ".join([*words, counted(len(taking_part), "resource")])


def option_words(options: Options, modes: Set[str], v_min_pu: float, v_max_pu: float) -> list[str]:
    terms = [
        _FIXED.get(options.setpoints, f"{min(modes)} mode" if len(modes) == 1 else "mixed modes"),
        f"limits {v_min_pu:g} to {v_max_pu:g} pu",
    ]
    if options.limits:
        terms[-1] += f" except at {counted(len(options.limits), 'place')}"
    for verb, places in (("watching only", options.watch), ("ignoring", options.ignore)):
        if places:
            terms.append(f"{verb} {' and '.join(places)}")
    for name, (_, flag) in KEYWORDS.items():
        value = getattr(options, name)
        idle = name == "uncertainty_budget" and not options.is_uncertain
        if flag.term and value != flag.default and not idle:
            word = "chosen" if (name, value) == ("controls", "optimal") else value
            terms.append(flag.term.format(word, percent=100 * value, options=options))
    return terms


def has_inverters(result: Result) -> bool:
    """Whether any inverter takes part."""
    takes_part = result.options.participation()
    return any(each.setpoint is not None and takes_part(each.name) for each in result.resources)


def remedies_of(result: Result) -> Iterator[str]:
    """For a node that is already out of limits: the result's advice, and the options that apply."""
    if not (advice := result.advice):
        return
    options = result.options
    if not options.strict and options.allowance < TOLERANCE_PU:
        yield (
            "A node that barely moves, such as a regulator's output, may need only a tiny "
            f"allowance (--allowance {TOLERANCE_PU:g})."
        )
    yield advice[-1]
    if has_inverters(result) and options.setpoints == "optimal":
        yield "Inverters may hold the voltage back if they have more room (--reactive-reserve)."


def warnings_of(result: Result) -> Iterator[str]:
    """What must reach the user even where the output goes to a file."""
    if result.status == "infeasible" and result.options.strict:
        yield "No range was found. Widen --vmin and --vmax, or leave out --strict."
    elif result.status == "unverified" and result.options.time_limit_s and not result.width_kw:
        yield "The result is unverified: no range passed the check in time. Raise --time-limit."
    elif result.status == "infeasible":
        yield "No range was found, so the result promises nothing about the voltages."
    elif not result.passed:
        yield f"The result is {result.status}: it promises nothing about the voltages."
    elif not result.holds_after_controls and result.options.controls == "live":
        yield "The range is not shown to hold once regulators and capacitors react."
    elif not result.holds_after_controls and result.control_positions:
        yield "The range needs regulators and capacitors to be held at the chosen positions."
    elif not result.holds_after_controls:
        yield (
            "The range assumes that regulators and capacitors stay where they are. "
            "Once they react, a split may leave the limits. --controls live prevents that."
        )
    if result.options.mode != KEYWORDS["mode"][1].default and not has_inverters(result):
        yield f"No inverter takes part, so --mode {result.options.mode} does nothing."
    if result.passed and result.options.prove and not result.proved:
        yield "The range is not proved, although --prove asks for that."
    for quantity in QUANTITIES:
        if names := [each.name for each in result.binding if each.limit in quantity.limits]:
            yield from quantity.warnings(names, result.options)
    yield from alarms_in(result.terms)


def alarms_in(terms: Iterable[Term]) -> list[str]:
    """The terms that say that a rating is passed, or that the check could not finish."""
    return [each.text for each in terms if each.kind in ("overloaded", "unfinished_check")]


def notes_of(result: Result) -> list[str]:
    """Those that are no terms."""
    curtailed = f"The reactive reserve curtails {result.curtailed_kw:,.1f} kW of output."
    notes = other_notes(result.notes, result.terms)
    return [curtailed, *notes] if result.curtailed_kw > 0 else notes


def binding_table(binding: Sequence[Binding]) -> tuple[list[str], list[list[str]]]:
    """The column headings, and a row for each binding limit."""
    place, worst = headings_for(each.limit for each in binding)
    rows = [[each.name, each.direction, *limit_cells(each.limit, each.worst)] for each in binding]
    return [place, "direction", "limit", worst], rows


def headings_for(limits: Iterable[str]) -> tuple[str, str]:
    """The headings of the columns of places and worst values, in a table of these limits."""
    quantities = [quantity_of(limit) for limit in limits]
    units = {each.unit.strip("%") for each in quantities}  # A percentage carries its own sign.
    kinds = dict.fromkeys(each.place for each in quantities)
    places = " or ".join(kinds).replace(" or ", ", ", max(len(kinds) - 2, 0))
    return places, f"worst {units.pop() if len(units) == 1 else ''}".strip()


def limit_cells(limit: str, value: float) -> list[str]:
    """A limit's name and a value, as people read them."""
    return [quantity_of(limit).label(limit), quantity_of(limit).format(value)]


def split_name(split: Split, spell: Callable[[str], str] = str) -> str:
    """`spell` is applied to the text that comes from the result's file."""
    if split.name is None or split.limit is None:
        return "in proportion"
    return f"{spell(quantity_of(split.limit).label(split.limit))} at {spell(split.name)}"


def clock(time_s: int, *, is_end: bool = False) -> str:
    """Such as "9:15 on day 2". A span that ends at midnight ends at 24:00."""
    days = (time_s - is_end) // 86400
    minutes, seconds = divmod(time_s - 86400 * days, 60)
    text = f"{minutes // 60}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")
    return text + (f" on day {days + 1}" if days else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
