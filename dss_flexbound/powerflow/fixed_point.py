"""The fixed-point linearisation, behind the interface of the AC model.

Currents are conj(S / u₀) at the operating point's voltages, and magnitudes are projections on
the operating point's phasors. Only the volt-var loops remain to be solved.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Floats
from dss_flexbound.powerflow.injections import Devices, Loading
from dss_flexbound.powerflow.model import AcModel


class _FrozenDevices(Devices):
    def load(
        self, u: Floats, p_kw: Floats, setpoints: Floats | None, band: Floats | None = None
    ) -> Loading:
        (re0, im0), (re, im) = np.split(self.u0, 2), np.split(u, 2)
        magnitudes = (re0 * re + im0 * im) / np.hypot(re0, im0)
        frozen = np.repeat(self.u0, u.shape[1], axis=1)
        return self._load_at(frozen, self._meter @ magnitudes, p_kw, setpoints, self.band)

    def current_by_voltage(self, at: Loading, droop: Floats) -> csr_array:
        return super().current_by_voltage(_unloaded(at), droop)

    def pull_back(self, at: Loading, droop: Floats) -> Callable[[Floats], Floats]:
        return super().pull_back(_unloaded(at), droop)


def _unloaded(at: Loading) -> Loading:
    """Currents follow the voltage in proportion to the power, and here must not follow at all."""
    pairs, devices = 0 * at.pair_kw, 0 * at.p_kw
    return replace(at, pair_kw=pairs, pair_kvar=pairs, p_kw=devices, q_kvar=devices)


class FixedPointModel(AcModel):
    is_exact = False
    _device_model = _FrozenDevices

    def _watched(self, change: Floats) -> Floats:
        re, im = np.split(self._phasors, 2)
        along_re, along_im = np.split(self._to_watched @ change, 2)
        stretch = 1 + (re * along_re + im * along_im) / (re * re + im * im)
        return np.concatenate([re * stretch, im * stretch])
