"""One night as a reader should see it: what is known, and which figures may be given."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

from sicrnn.edge.delivery.journal import standing
from sicrnn.edge.events.cautions import in_plain_words, why_no_index, why_no_severity
from sicrnn.edge.events.summary import Tally
from sicrnn.edge.records import WINDOW_S, Event, Hour, Night, Record, Window

# Written into every export. It rises only if a field goes or changes its meaning.
EXPORT_VERSION = 1

Span = tuple[float, float]  # start and end, in seconds
_R = TypeVar("_R", Window, Event, Hour, Night)

UNSCORED_REASONS = {
    "gap": "no sound was captured",
    "silence": "digital silence",
    "dropout": "dropouts",
    "clipping": "clipping",
    "static": "static",
    "no_breathing": "no breathing heard",
}


@dataclass(frozen=True)
class Verdict:
    """A night's figures, with those that cannot be trusted taken out."""

    night: Night
    finished: bool  # the figures are the device's own, for the whole night
    complete: bool  # nothing is known to be missing

    @classmethod
    def judge(cls, final: Night | None, so_far: Night, complete: bool) -> Verdict:
        """Every page, route and export takes its figures from here.

        The device's own summary counts what it heard, so it holds whatever was lost on the way.
        A running index is given only while the night so far is whole.
        """
        if final is not None:
            return cls(final, True, complete)
        if not complete:
            so_far = Night(
                0.0,
                so_far.duration_s,
                so_far.valid_s,
                so_far.event_count,
                ahi=None,
                severity=None,
                cautions=so_far.cautions,
            )
        return cls(replace(so_far, severity=None), False, complete)

    @property
    def note(self) -> str | None:
        """Why there is no AHI or no severity."""
        if not self.finished and not self.complete:
            return "No AHI or severity: part of this night has not been received."
        if self.night.ahi is None:
            return f"No AHI or severity: {why_no_index(self.night)}."
        if not self.finished:
            return "No severity: the night has not ended."
        if self.night.severity is None:
            return f"No severity: {why_no_severity(self.night)}."
        return None

    @property
    def cautions(self) -> list[str]:
        """The night's cautions, in plain words."""
        return [in_plain_words(word) for word in self.night.cautions]


@dataclass(frozen=True)
class NightView:
    """All that a report or an export holds."""

    name: str
    model: str
    start_epoch_s: float | None
    clock_synced: bool
    windows: list[Window]
    events: list[Event]
    hours: list[Hour]
    holes: list[Span]  # where windows are missing
    verdict: Verdict
    figures: Night  # the night, with what an older device left out and its windows still tell
    warnings: tuple[str, ...] = ()  # about the files that were read

    @classmethod
    def build(
        cls,
        records: Iterable[Record],
        *,
        name: str,
        model: str,
        start_epoch_s: float | None = None,
        clock_synced: bool = True,
        complete: bool = True,
        warnings: Iterable[str] = (),
    ) -> NightView:
        """Give records in the order of `seq`. `complete` is False if some are known to be lost."""
        stream = sorted(standing(records), key=lambda record: record.start_s)
        windows, events = _only(Window, stream), _only(Event, stream)
        hours = list({hour.start_s: hour for hour in _only(Hour, stream)}.values())
        final = next(reversed(_only(Night, stream)), None)
        tally = Tally()
        counted: list[Record] = [*windows, *events, *hours]
        for record in counted:
            tally.restore(record)
        tally.end_restore()
        so_far = tally.night()
        holes = list(_holes(windows, (final or so_far).duration_s))
        complete = complete and not holes and not (final and final.event_count > len(events))
        if final is None and complete:
            hours += _only(Hour, tally.finish())
        verdict = Verdict.judge(final, so_far, complete)
        figures = _filled_in(verdict.night, so_far) if complete else verdict.night
        return cls(
            name,
            model,
            start_epoch_s,
            clock_synced,
            windows,
            events,
            hours,
            holes,
            verdict,
            figures,
            tuple(warnings),
        )

    @property
    def night(self) -> Night:
        """The figures that may be given."""
        return self.verdict.night

    @property
    def end_s(self) -> float:
        """The end of the night, or of as much as is known."""
        last_s = self.windows[-1].start_s + WINDOW_S if self.windows else WINDOW_S
        return max(self.night.duration_s, last_s)

    def flagged(self) -> list[Span]:
        """Runs of flagged windows."""
        return runs(window for window in self.windows if window.apnea)

    def unscored(self) -> dict[str, list[Span]]:
        """Runs of unscored windows, by their reason in words."""
        qualities = sorted({window.quality for window in self.windows} - {"ok"})
        return {
            UNSCORED_REASONS.get(quality, quality): runs(
                window for window in self.windows if window.quality == quality
            )
            for quality in qualities
        }


def runs(windows: Iterable[Window]) -> list[Span]:
    """The spans that consecutive windows cover."""
    spans: list[Span] = []
    for window in windows:
        joins = bool(spans) and window.start_s <= spans[-1][1]
        spans.append((spans.pop()[0] if joins else window.start_s, window.start_s + WINDOW_S))
    return spans


def _filled_in(night: Night, counted: Night) -> Night:
    names = ("event_mean_s", "event_longest_s", "spo2_s", "spo2_mean", "spo2_under_90_s")
    absent = {name: getattr(counted, name) for name in names if getattr(night, name) is None}
    return replace(night, **absent)


def _only(cls: type[_R], records: Iterable[Record]) -> list[_R]:
    return [record for record in records if isinstance(record, cls)]


def _holes(windows: list[Window], duration_s: float) -> Iterator[Span]:
    reached_s = 0.0
    for start_s, end_s in [*runs(windows), (duration_s, duration_s)]:
        if start_s - reached_s >= WINDOW_S:
            yield reached_s, start_s
        reached_s = end_s
