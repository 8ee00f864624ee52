"""What is known to have happened in a night, as scored or as simulated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal

EventKind = Literal["obstructive", "central", "mixed", "apnea", "hypopnea"]
Stage = Literal["wake", "n1", "n2", "n3", "rem", "sleep"]  # "sleep" is of a depth not scored


@dataclass(frozen=True)
class ScoredEvent:
    """An apnea or hypopnea. The kind "apnea" is one whose cause was not scored."""

    start_s: float
    duration_s: float
    kind: EventKind = "apnea"

    @property
    def end_s(self) -> float:
        """When the event ends."""
        return self.start_s + self.duration_s


@dataclass(frozen=True)
class ScoredDesaturation:
    """A fall in SpO2 that reaches `nadir` at its end."""

    start_s: float
    duration_s: float
    before: float
    nadir: float


@dataclass(frozen=True)
class Timeline:
    """One night's scoring. Times are seconds from its start; spans are (start, end)."""

    duration_s: float
    events: tuple[ScoredEvent, ...] = ()
    desaturations: tuple[ScoredDesaturation, ...] = ()
    snoring: tuple[tuple[float, float], ...] = ()
    wake: tuple[tuple[float, float], ...] = ()
    # The recorded parts, where they are known. They need not touch.
    segments: tuple[tuple[float, float], ...] = ()
    # (start, end, stage), without the time that was not staged. The first release kept only `wake`.
    stages: tuple[tuple[float, float, Stage], ...] = ()

    @property
    def staged(self) -> bool:
        """Whether sleep was scored. If not, an empty `wake` does not mean "never awake"."""
        return bool(self.stages or self.wake)

    @property
    def staged_spans(self) -> tuple[tuple[float, float], ...]:
        """The time that is known to be wake or sleep. Where only wake is marked, that is all."""
        if any(stage != "wake" for _, _, stage in self.stages):
            return tuple((first_s, last_s) for first_s, last_s, _ in self.stages)
        return ((0.0, self.duration_s),) if self.staged else ()

    def to_dict(self) -> dict[str, Any]:
        """The timeline, ready for JSON."""
        return asdict(self)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Timeline:
        """The inverse of `to_dict`."""
        snoring, wake, segments = (
            tuple((a, b) for a, b in values[key]) for key in ("snoring", "wake", "segments")
        )
        return cls(
            values["duration_s"],
            tuple(ScoredEvent(**event) for event in values["events"]),
            tuple(ScoredDesaturation(**fall) for fall in values["desaturations"]),
            snoring,
            wake,
            segments,
            tuple((a, b, stage) for a, b, stage in values.get("stages", ())),
        )
