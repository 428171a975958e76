"""The fixed-point linearisation, behind the interface of the AC model.

Currents are conj(S / u₀) at the operating point's voltages, and magnitudes are projections on
the operating point's phasors. Only the volt-var loops remain to be solved.
"""

from dss_flexbound.powerflow.model import AcModel


class FixedPointModel(AcModel):
    is_exact = False
