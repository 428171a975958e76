"""What the market sends a grid in the course of one interval."""

from functools import partial

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.cosim.link import Link
from dss_flexbound.cosim.messages import Award, Flags, Range
from dss_flexbound.cosim.roles.grid import gather_dispatch
from dss_flexbound.cosim.study import ISO_NAME, Study


class Inbox:
    """Each aggregator's newest good dispatch for this range, and the award."""

    def __init__(self, link: Link, study: Study, feeder: str, published: Range) -> None:
        self._link, self._study, self._feeder, self._published = link, study, feeder, published
        self._senders = [each.name for each in study.aggregators_on(feeder)]
        self._dp_kw: dict[str, Floats] = {}
        self.award: Award | None = None

    @property
    def dp_kw(self) -> Floats:
        return sum(self._dp_kw.values(), np.zeros(len(self._published.resources)))

    def collect(self, later_s: int) -> list[str]:
        """Take what has come before the flow at that offset. Returns its flags."""
        flags = self._others_flags() + self._collect_award(later_s)
        owner = partial(self._study.owner, self._feeder)
        for sender in self._senders:
            texts = self._link.texts("dispatch", self._feeder, sender)
            if not (texts or later_s):
                flags.append(f"missing:{sender}")
            for text in texts:
                dp_kw, faults = gather_dispatch(self._published, {sender: text}, owner)
                flags += faults
                if not faults:
                    self._dp_kw[sender] = dp_kw
                    flags += [f"late_dispatch:{sender}"] * bool(later_s)
        return flags

    def _collect_award(self, later_s: int) -> list[str]:
        link, feeder = self._link, self._feeder
        award, faults = link.accept(Award, "award", feeder)
        flags = [f"{fault}_award:{feeder}" for fault in faults if fault != "missing"]
        if award:
            self.award = award
            flags += ["unknown_aggregator"] * bool(award.dp_kw.keys() - set(self._senders))
        # A grid may run with no ISO at all, and take its dispatches from a player.
        elif not later_s and (self._study.iso.external or link.has_sender("award", feeder)):
            flags.append(f"missing:{ISO_NAME}")
        return flags

    def _others_flags(self) -> list[str]:
        flags: list[str] = []
        sources = [("iso_flags", ""), *(("aggregator_flags", each) for each in self._senders)]
        for label, sender in sources:
            message, faults = self._link.accept(Flags, label, self._feeder, sender)
            flags += message.flags if message else ()
            flags += [f"{each}_flags:{sender or ISO_NAME}" for each in faults if each != "missing"]
        return flags
