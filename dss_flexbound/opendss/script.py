"""A dispatch and the inverters' reactive power, as commands for plain OpenDSS."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import mode

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.plant import OperatingPoint
from dss_flexbound.opendss.engine import Engine
from dss_flexbound.opendss.loading import quoted

_Settings = dict[str, float | str]
_OTHERS = ("Load", "Storage", "Vsource")


def edit_command(element: str, settings: _Settings) -> str:
    """OpenDSS applies the settings in the order given."""
    values = (f"{k}={v}" if isinstance(v, str) else f"{k}={v:z.12g}" for k, v in settings.items())
    plain = all(letter.isalnum() or letter in "._-" for letter in element)
    return f"Edit {element if plain else quoted(element)} {' '.join(values)}"


class Replay:
    """Writes a script that takes a model to the state in which the last flow left its engine.

    Make it before the feeder is held, so that it sees the model's own settings.
    """

    def __init__(self, engine: Engine, model: Path | None, additions: Sequence[str] = ()) -> None:
        """`additions` are the commands that were run after the model's own."""
        self._engine, self._model, self._additions = engine, model, additions
        self._pmpp_kw = {
            name: float(*engine.properties(name, "Pmpp")) for name in engine.elements("PVSystem")
        }
        names = [*self._pmpp_kw, *(name for kind in _OTHERS for name in engine.elements(kind))]
        self._v_max_pu = {name: engine.properties(name, "Vmaxpu")[0] for name in self._pmpp_kw}
        self._own = {name: self._settings(name) for name in names}

    def start_from(self, point: OperatingPoint) -> None:
        """Call this before the first flow."""
        self._point = point
        self._reserve = list(self._edits()) if point.curtailed_kw > 0 else []

    def script(self, title: str, q_kvar: Floats | None = None, bus: str | None = None) -> str:
        """Without `q_kvar`, the inverters' reactive power is read from the engine."""
        engine, point = self._engine, self._point
        inverters = [point.resources.names[index] for index in point.inverters.index]
        kvar = [float(*engine.properties(name, "kvar")) for name in inverters]
        lines = [f"! {title}", ""]
        if self._model is None:
            lines += ["! Load the model first."]
        else:
            lines += ["Clear", f"Redirect {quoted(self._model.absolute())}"]
        if self._additions:
            lines += ["", "! The added PV.", *self._additions]
        lines += [
            "",
            "! The operating point. The clock stands still.",
            f"Set Tolerance={engine.setting('Convergence'):g} Number=1 StepSize=0",
            f"Set MaxIterations={engine.setting('MaxIterations')}",
            f"Set MaxControlIter={engine.setting('MaxControlIterations')}",
            "Solve",
        ]
        if self._reserve:
            lines += ["! The reactive reserve curtails.", *self._reserve, "Solve"]
        lines += [
            "",
            "! Delete the next line to let the model's controls react.",
            "Set ControlMode=off",
            "",
            "! The dispatch.",
            *self._edits(),
            "",
            "! The reactive power at which each inverter settles under its setpoint.",
            *(
                edit_command(name, {"kvar": value})
                for name, value in zip(inverters, kvar if q_kvar is None else q_kvar, strict=True)
            ),
            "",
            *self._approach(),
            "Solve",
        ]
        if bus is not None:
            lines += [f"Set Bus={quoted(bus)}", "puVoltages"]
        return "\n".join([*lines, ""])

    def _approach(self) -> Iterator[str]:
        """An iterate that overshoots a PV system's Vmaxpu can leave OpenDSS in a cycle."""
        if not self._v_max_pu:
            return
        usual = mode(self._v_max_pu.values())
        yield "! Come near the solution first, so that OpenDSS does not cycle around Vmaxpu."
        yield from ("BatchEdit PVSystem..* Vmaxpu=2", "Solve")
        yield f"BatchEdit PVSystem..* Vmaxpu={usual}"
        for name, own in self._v_max_pu.items():
            if own != usual:
                yield edit_command(name, {"Vmaxpu": own})

    def _edits(self) -> Iterator[str]:
        for name, own in self._own.items():
            now = self._settings(name)
            changed = {
                key: value for key, value in now.items() if not _same(value, own.get(key, ""))
            }
            if changed and "kvar" in now:  # kW alone would rescale kvar.
                changed |= {"kW": now["kW"], "kvar": now["kvar"]}
            if changed:
                yield edit_command(name, changed)

    def _settings(self, name: str) -> _Settings:
        kind = name.partition(".")[0].lower()
        if kind == "vsource":
            return {"pu": float(*self._engine.properties(name, "pu"))}
        if kind == "storage":
            rule, state, kw = self._engine.properties(name, "DispMode", "State", "kW")
            if state.lower() == "idling":
                return {"DispMode": rule, "State": state}
            return {"DispMode": rule, "kW": float(kw)}
        if kind == "load":
            kw, kvar, status = self._engine.properties(name, "kW", "kvar", "status")
            return {"kW": float(kw), "kvar": float(kvar), "status": status}
        keys = ("Pmpp", "%Pmpp", "irradiance", "%CutOut")
        pmpp_kw, percent, irradiance, cut_out = map(float, self._engine.properties(name, *keys))
        # `Panels` curtails by trading Pmpp against irradiance; a reader expects `%Pmpp`.
        scale = pmpp_kw / self._pmpp_kw[name] if self._pmpp_kw[name] else 1.0
        return {
            "%Pmpp": round(percent * scale, 9),
            "irradiance": irradiance * scale,
            "%CutOut": cut_out,
        }


def _same(one: float | str, other: float | str) -> bool:
    if isinstance(one, str) or isinstance(other, str):
        return one == other
    return math.isclose(one, other, rel_tol=1e-10)
