"""How solvers see a feeder, whichever engine simulates it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.core.model.controls import Control, ControlPosition, steps_of
from dss_flexbound.core.model.model_file import ModelFile
from dss_flexbound.core.model.monitored import Monitored
from dss_flexbound.core.model.network import Network
from dss_flexbound.core.model.reactive import ReactiveLaw
from dss_flexbound.core.model.resources import Inverters, Resources
from dss_flexbound.core.model.uncertainty import Uncertainty
from dss_flexbound.core.settings.options import Options


@dataclass(frozen=True)
class OperatingPoint:
    """A solved feeder with its own controls and inverter settings, and no dispatch."""

    circuit: str
    options: Options
    network: Network
    resources: Resources
    inverters: Inverters
    law: ReactiveLaw
    monitored: Monitored
    curtailed_kw: float
    """Output that the reactive reserve took away."""
    versions: dict[str, str]
    """Of the engine and its Python package."""
    notes: tuple[str, ...]
    """What the user should know about how the model was read."""
    solved_at: float
    """`time.perf_counter()` when the engine had solved it, before anything was read."""
    uncertainty: Uncertainty | None = None
    controls: tuple[Control, ...] = ()
    inexact: tuple[str, ...] = ()
    """The elements that `network` only approximates."""
    model: ModelFile | None = None
    """None for a live circuit."""
    held_controls: tuple[str, ...] = ()
    """The controls that could answer a dispatch, and whose reaction is not followed."""


@dataclass(frozen=True)
class Flow:
    """One nonlinear power flow."""

    values: Floats
    """Of the monitored quantities."""
    volts: Complexes
    q_kvar: Floats
    """Of the inverters."""
    load_va: complex
    """Drawn from the sources."""
    control_moves: int
    """Tap steps and capacitor switchings since the operating point."""
    taken_kw: Floats | float = 0.0
    """What volt-watt and the kVA took back from each inverter, of the power within its range."""
    cycling: tuple[str, ...] = ()
    """Devices at whose jump there is no steady state. Each value is then its worse side's."""
    edges_pu: tuple[tuple[str, str, float], ...] = ()
    """Device, property and value that hold those devices on the side which is nearer a limit."""


class Plant(Protocol):
    """A feeder held at an operating point, on which dispatches can be tried."""

    @property
    def point(self) -> OperatingPoint: ...

    def flow(
        self,
        dp_kw: Floats,
        setpoints: Floats | None,
        *,
        controls: bool = False,
        stepwise: bool = False,
        guess_kvar: Floats | None = None,
        error_kw: Floats | None = None,
        source_error: float = 0.0,
    ) -> Flow:
        """Solve with each resource moved by `dp_kw` from the operating point.

        Without `setpoints` the inverters keep the model's own settings. With `controls`,
        regulators and capacitors react, and are put back afterwards: as in OpenDSS's static mode,
        or `stepwise` one tap at a time. `guess_kvar` is where the
        volt-var iteration starts. `error_kw` adds to the dispatch; for PV it is more or less sun,
        which meets the inverter's cut-out and kVA. `source_error` is a share of all sources'
        voltage. Raises `ConvergenceError` where there is no solution, unless that is only because
        a device's power jumps: see `Flow.cycling`.
        """
        ...

    def start_from(self, volts: Complexes) -> None:
        """Have the next flow start from these voltages, and not from those of the last.

        Where a load's power jumps there can be two solutions, and the start decides.
        """
        ...

    def with_own_settings(self) -> "Plant":
        """The same feeder as `setpoints="model"` shows it: each inverter fixed as it is set.

        None follows a standard's curve, whatever the mode.
        """
        ...

    def with_steps(self, steps: Ints) -> "Plant":
        """The feeder with its controls held so many steps from the model's own operating point.

        Its network and present values are those of the new positions. Its limits stay the same.
        """
        ...

    def step_effect(self, control: int) -> Floats:
        """What one step up of a control does, with no dispatch and no answer from the inverters.

        That is the change in each monitored value, followed by that in each inverter's voltage.
        """
        ...


def plant_for(plant: Plant, options: Options, positions: Sequence[ControlPosition] = ()) -> Plant:
    """The plant that a result with these options and control positions is for."""
    if options.setpoints != plant.point.options.setpoints:  # The solver fell back on the model's.
        plant = plant.with_own_settings()
    steps = steps_of(plant.point.controls, positions)
    return plant.with_steps(steps) if steps.any() else plant
