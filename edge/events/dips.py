"""Finds dips: stretches in which the breath level falls and then comes back."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from itertools import pairwise

from sicrnn.edge.events.sensor_gate import MAX_PAUSE_S, Step
from sicrnn.edge.records import WINDOW_S

MIN_DIP_DB = 1.5
# A fall is measured from the loudest window of this many before it.
LOOK_BACK_STEPS = 15
# A level that stays near the baseline for longer than most hypopneas last is ordinary breathing.
ORDINARY_STEPS = 22
# A snort inside an apnea is heard in up to three overlapping windows; a breath or two in more.
RECOVERY_STEPS = 4
# A brief dropout beside or inside an event does not hide it.
MAX_FAULT_STEPS = 6
# A cough or a gasp is no level that breathing has to come back to.
MAX_ABOVE_BASELINE_DB = 8.0


@dataclass(frozen=True, slots=True)
class Dip:
    """Each fall is against the quieter of the breathing before and the breathing after."""

    start_s: float
    end_s: float
    before: Step  # the loudest window before it
    low: tuple[Step, ...]  # the windows in the lower half of the dip, and any between them
    fall_db: float  # that holds for two windows in a row, which is all that 10 s may give
    lasting_fall_db: float  # that holds for three, from a level that holds for two
    under_baseline_db: float  # for two windows in a row

    @property
    def flagged(self) -> bool:
        """Two flags in a row, which a mere pause between breaths never gives."""
        return any(a.flagged and b.flagged for a, b in pairwise(self.low))


class DipFinder:
    """A dip ends when the level has regained half of its fall, so a lasting change is none."""

    def __init__(self) -> None:
        self._before: deque[Step] = deque(maxlen=LOOK_BACK_STEPS)
        self._dip: list[Step] = []  # from the loudest window before it
        self._lowest_db = 0.0
        self._after: list[Step] = []
        self._fault_steps = 0

    @property
    def first_s(self) -> float | None:
        """No dip that is still to come starts before this."""
        steps = self._dip or self._before
        return steps[0].start_s if steps else None

    def push(self, step: Step) -> list[Dip]:
        """Add the next step and return the dips that it completes."""
        # Gasps and snores clip, and their level still says that they are loud.
        if step.quality in ("ok", "clipping"):
            self._fault_steps = 0
            return self._add(step)
        self._fault_steps += 1
        if self._fault_steps == MAX_FAULT_STEPS + 1 or step.quality == "no_breathing":
            return self.finish()
        return []

    def finish(self) -> list[Dip]:
        """End the sound. A dip with no breathing after it is dropped."""
        dips = [_measured(self._dip, self._after)] if self._after else []
        self._before.clear()
        self._dip, self._after = [], []
        return dips

    def _add(self, step: Step) -> list[Dip]:
        if not self._dip:
            self._look_for_fall(step)
        elif self._after or self._recovered(step):
            self._after.append(step)
        elif step.start_s - self._dip[0].start_s > MAX_PAUSE_S:
            return self.finish()
        else:
            self._dip.append(step)
            self._lowest_db = min(self._lowest_db, step.level_db)
            self._give_up_if_ordinary()
        return self._close() if len(self._after) == RECOVERY_STEPS else []

    def _look_for_fall(self, step: Step) -> None:
        levels = [before.level_db for before in self._before]
        if levels and step.level_db <= max(levels) - MIN_DIP_DB:
            self._dip = [*list(self._before)[levels.index(max(levels)) :], step]
            self._lowest_db = step.level_db
            self._before.clear()
        else:
            self._before.append(step)

    def _give_up_if_ordinary(self) -> None:
        """The fall from a gasp to ordinary breathing never recovers, and would hide later dips."""
        latest = self._dip[-ORDINARY_STEPS:]
        if len(self._dip) > ORDINARY_STEPS and all(
            step.level_db > step.baseline_db - MIN_DIP_DB for step in latest
        ):
            self._before.extend(latest)
            self._dip = []

    def _recovered(self, step: Step) -> bool:
        peak = self._dip[0]
        peak_db = min(peak.level_db, peak.baseline_db + MAX_ABOVE_BASELINE_DB)
        return step.level_db - self._lowest_db >= max(MIN_DIP_DB, (peak_db - self._lowest_db) / 2)

    def _close(self) -> list[Dip]:
        steps, after, self._after = self._dip, self._after, []
        if steps[-1].flagged and after[-1].flagged and not self._recovered(after[-1]):
            self._dip += after
            return []
        self._dip = []
        return [_measured(steps, after), *(dip for step in after for dip in self._add(step))]


def _measured(steps: list[Step], after: list[Step]) -> Dip:
    levels = [step.level_db for step in (*steps, after[0])]
    top_db = min(levels[0], max(step.level_db for step in after))
    middle_db = (top_db + min(levels)) / 2
    low = [position for position, level_db in enumerate(levels[:-1]) if level_db <= middle_db]
    # One short snore in each breath beats against the windows: now and then a single one holds two.
    around = [step.level_db for step in (*steps, *after)]
    lasting_top_db = max(map(min, around, around[1:]))
    two_db = min(map(max, levels, levels[1:]))
    three_db = min(map(max, levels, levels[1:], levels[2:]))
    # A window at the edge that is not wholly down holds some breathing, in proportion to its level.
    lead_s, tail_s = (
        round(WINDOW_S * max(0.0, levels[edge] - two_db) / max(MIN_DIP_DB, top_db - two_db))
        for edge in (low[0], low[-1])
    )
    return Dip(
        steps[low[0]].start_s + lead_s,
        steps[low[-1]].start_s + WINDOW_S - tail_s,
        steps[0],
        tuple(steps[low[0] : low[-1] + 1]),
        top_db - two_db,
        min(top_db, lasting_top_db) - three_db,
        steps[low[0]].baseline_db - two_db,
    )
