"""Moving the voltage of all sources together, and back."""

from dss_flexbound.opendss.engines.engine import Engine


class Sources:
    """The voltage sources during one hold."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._error = engine, 0.0
        self._own_pu: dict[str, float] = {}

    def move(self, error: float) -> None:
        """`error` is a share of each source's own voltage."""
        if error == self._error:
            return
        engine = self._engine
        self._own_pu = self._own_pu or {
            name: float(*engine.properties(name, "pu")) for name in engine.elements("Vsource")
        }
        for name, pu in self._own_pu.items():
            engine.edit(name, "pu", float(pu * (1 + error)))
        self._error = error

    def restore(self) -> None:
        self.move(0.0)
