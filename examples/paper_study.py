"""What both case studies of Girigoudar and Roald share: the solves, the table and the figures.

docs/measurements.md lists the assumptions, and sets the results beside the paper's.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np
from matplotlib.figure import Figure
from paper_figures import plot_iterations, plot_node_extremes, plot_worst_case

import dss_flexbound
from dss_flexbound import FlexboundError, Result
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.results.result import DualityRecord, Span
from dss_flexbound.duality.followers import Choices
from dss_flexbound.duality.problem import DOWN, SIGN, UP, Follower, problem_of
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.syntax import quoted

MODES = ("pf", "q", "voltvar")
MOST_REPLAYED_NODES = 125
COLUMNS = (
    *("mode", "method", "status", "range MW", "seconds", "deliverable MW", "worst case MW"),
    *("critical nodes", "iterations", "error of highest pu", "error of lowest pu"),
)


@dataclass(frozen=True)
class WorstVoltages:
    """Arrays are (highest or lowest, node)."""

    names: tuple[str, ...]
    linear_pu: Floats
    nonlinear_pu: Floats

    @property
    def errors_pu(self) -> Floats:
        return np.abs(self.linear_pu - self.nonlinear_pu).max(axis=1)


def write_case(
    base: Path, changes: Sequence[str], pv: Sequence[str], penetration: float, script: Path
) -> None:
    """Save the feeder `base` with the paper's loads, and PV that gives this share of their kW."""
    engine = Feeder.open(base).engine
    load_kw = {load: float(engine.properties(load, "kW")[0]) for load in engine.elements("Load")}
    each_kw = penetration * sum(load_kw.values()) / len(pv)
    lines = [
        f"Redirect {quoted(str(base.resolve()))}",
        "! The paper's loads draw constant power, at a power factor of 0.95.",
        "BatchEdit Load..* model=1 VMinpu=0.7 VMaxpu=1.3",
        # OpenDSS ignores a power factor that comes after kvar, unless kW is given again.
        *(f"Edit {quoted(load)} kW={kw} pf=0.95" for load, kw in load_kw.items()),
        *changes,
        *pv,
        "! The paper's flexibility is symmetric, so PV can rise as far as it can fall.",
        f"BatchEdit PVSystem..* Pmpp={2 * each_kw:.6f} %Pmpp=50",
        "Solve",
    ]
    script.parent.mkdir(parents=True, exist_ok=True)
    script.write_text("\n".join(lines) + "\n", encoding="utf-8")


def worst_voltages(script: Path, result: Result) -> WorstVoltages:
    """Solve each follower in the linear model, and replay its split in OpenDSS.

    On a large feeder, evenly spaced nodes stand for all.
    """
    setpoints = np.array([each.setpoint for each in result.resources if each.setpoint is not None])
    budgets_kw = {UP: result.dp_plus_kw, DOWN: -result.dp_minus_kw}
    with Feeder.open(script).hold(result.options) as plant:
        problem, names = problem_of(plant.point), plant.point.monitored.names
        choices = {way: Choices(problem, way, setpoints) for way in budgets_kw}
        rows = range(0, len(names), math.ceil(len(names) / MOST_REPLAYED_NODES))
        linear_pu, nonlinear_pu = np.empty((2, 2, len(rows)))
        for side, place in np.ndindex(linear_pu.shape):
            row = rows[place]
            replies = (
                choices[way].reply(Follower(row, way, side), kw) for way, kw in budgets_kw.items()
            )
            worst = max(replies, key=lambda reply: reply.excess_pu)
            limit_pu = (plant.point.monitored.upper, plant.point.monitored.lower)[side][row]
            linear_pu[side, place] = limit_pu + SIGN[side] * worst.excess_pu
            flow = plant.flow(worst.dp_kw, setpoints, guess_kvar=worst.q_kvar)
            nonlinear_pu[side, place] = flow.values[row]
    return WorstVoltages(tuple(names[row] for row in rows), linear_pu, nonlinear_pu)


def run(script: Path, modes: Sequence[str], published_modes: Sequence[str], **options: Any) -> None:
    """Print a row for each solve, and save results and figures beside the script."""
    published: list[tuple[Result, WorstVoltages]] = []
    notes: list[str] = []
    click.echo(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    solves = [(mode, "fast") for mode in modes] + [(mode, "duality") for mode in published_modes]
    for mode, method in solves:
        result = dss_flexbound.solve(script, mode=mode, method=method, **options)
        script.with_name(f"{mode}_{method}.json").write_text(result.to_json(), encoding="utf-8")
        cells = [mode, method, result.status, _mw(result), f"{result.solve_seconds:.1f}"]
        if result.duality and result.duality.iterations:
            voltages = worst_voltages(script, result)
            published.append((result, voltages))
            cells += [*_steps(result.duality), *(f"{pu:.4f}" for pu in voltages.errors_pu)]
        click.echo(f"| {' | '.join(cells + ['-'] * (len(COLUMNS) - len(cells)))} |")
        notes += [f"{mode}, {method}: {note}" for note in result.notes]
    available = Span(dp_plus_kw=result.available_plus_kw, dp_minus_kw=result.available_minus_kw)
    click.echo("\n".join(["", f"Available: {_mw(available)} MW.", *notes]))
    if published:
        _draw(published, script.parent)
    click.echo(f"Saved in {script.parent}.")


def study_options(folder: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """The flags that both studies take."""
    out = click.option(
        "--out",
        default=folder,
        show_default=True,
        type=click.Path(file_okay=False, path_type=Path),
        help="The folder for the model, the results and the figures.",
    )
    mode = click.option(
        "--mode",
        "modes",
        multiple=True,
        default=MODES,
        type=click.Choice(MODES),
        help="Only this inverter mode. May be repeated.",
    )
    flex = click.option("--load-flex", default=0.2, show_default=True, help="As in `solve`.")
    return lambda command: out(mode(flex(command)))


@contextmanager
def plain_errors() -> Iterator[None]:
    try:
        yield
    except (FlexboundError, OSError) as error:
        raise click.ClickException(str(error)) from None


def _mw(span: Result | Span | None) -> str:
    return f"{span.dp_minus_kw / 1e3:.3f} to {span.dp_plus_kw / 1e3:+.3f}" if span else "-"


def _steps(record: DualityRecord) -> list[str]:
    critical = ", ".join(dict.fromkeys(each.name for each in record.iterations[0].added))
    return [_mw(record.deliverable), _mw(record.worst_case), critical, str(len(record.iterations))]


def _draw(published: Sequence[tuple[Result, WorstVoltages]], folder: Path) -> None:
    """One column for each mode."""
    results = [result for result, _ in published]
    for name, plot in (("worst_case", plot_worst_case), ("iterations", plot_iterations)):
        with _panels(results, 1, folder / f"{name}.png") as axes:
            for result, ax in zip(results, axes[0], strict=True):
                plot(result, ax)
    with _panels(results, 2, folder / "voltages.png") as axes:
        for (result, found), column in zip(published, axes.T, strict=True):
            for side, limit_pu in enumerate((result.v_max_pu, result.v_min_pu)):
                curves = found.linear_pu[side], found.nonlinear_pu[side]
                plot_node_extremes(found.names, *curves, limit_pu, column[side])
                column[side].set_ylabel(f"{('Highest', 'Lowest')[side]} voltage (pu)")


@contextmanager
def _panels(results: Sequence[Result], rows: int, path: Path) -> Iterator[Any]:
    figure = Figure(figsize=(max(5 * len(results), 8), 1 + 3 * rows), layout="constrained")
    axes = figure.subplots(rows, len(results), sharey="row", squeeze=False)
    yield axes
    for result, ax in zip(results, axes[0], strict=True):
        ax.set_title(f"{result.mode} mode")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=130)
