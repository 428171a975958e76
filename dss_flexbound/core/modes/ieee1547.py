"""The default curves of IEEE 1547-2018, for its categories A and B."""

from dss_flexbound.core.modes.standard import StandardMode


class Ieee1547(StandardMode):
    # It ends at the lesser of 20% and the least that the inverter can give, which for PV is 0.
    volt_watt = ((1.06, 1.0), (1.10, 0.0))
    has_volt_watt = False
    reference_pu = (0.95, 1.05)

    def watt_base_kw(self, kva: float, rated_kw: float) -> float:
        return rated_kw


class CategoryA(Ieee1547):
    name = "ieee1547a"
    holds = "the curves of IEEE 1547 category A"
    colour = "#56b4e9"
    volt_var = ((0.90, 0.25), (1.00, 0.0), (1.10, -0.25))


class CategoryB(Ieee1547):
    name = "ieee1547b"
    holds = "those of category B"
    colour = "#cc79a7"
    volt_var = ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44))
