"""The four kinds of result. Times are seconds from the start of the recording or session."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Literal

WINDOW_S = 6
# A 10 s event always holds two whole windows only if windows start at most 2 s apart.
HOP_S = 2
HOUR_S = 3600
# With less valid signal than this, one event would move the index by more than 6/h.
MIN_INDEX_S = 600
MIN_SEVERITY_S = 4 * HOUR_S
MIN_RATE_HZ = 2000
MAX_RATE_HZ = 768_000
VALID_PERCENT = (50, 100)  # of SpO2
VALID_PULSE = (20, 250)  # beats a minute; oximeters send 0 or 255 for none
LEVELS_PER_S = 4
LEVEL_RANGE_DB = (-60, 40)

NOTICE = (
    "sicrnn is a screening and research tool. It is not a medical device or an alarm, "
    "and its bundled models have not been validated on patients."
)

Quality = Literal["ok", "gap", "silence", "dropout", "clipping", "static", "no_breathing"]
Severity = Literal["normal", "mild", "moderate", "severe"]
EventType = Literal["apnea", "hypopnea", "unspecified"]
Reason = Literal["silence", "deep_fall", "repeated_fall", "desaturation", "counter"]


@dataclass(frozen=True, slots=True)
class Window:
    """Six seconds. `apnea` and `score` are None unless `quality` is "ok".

    Attributes:
        start_s: Seconds from the start of the recording or session.
        apnea: Whether the window is flagged.
        score: The model's score, from 0 to 1.
        quality: "ok", or why the window is unscored.
        spo2: Percent, or None without an oximeter's reading.
        cautions: What the night's cautions are counted from: "processed_sound" or "faint_signal"
            while the sound seems so, and in the first window those of the whole session.
        wake_score: A sleep model's score, from 0 to 1: 0.5 or more sounds awake. Otherwise None.
        level_db: 24 whole numbers from -60 to 40: the breath band's level each quarter second, in
            dB against the running baseline. None where nothing was recorded.
        pulse: Beats a minute, or None without an oximeter's reading.
        desaturations: The depth in points of each fall in SpO2 that ended in this window, which
            the ODI is counted from. None without an oximeter's reading.

    Example:
        >>> window = sicrnn.score("night.wav").windows[1]
        >>> window.kind, window.start_s
        ('window', 6.0)
    """

    kind: ClassVar[str] = "window"
    start_s: float
    apnea: bool | None
    score: float | None
    quality: Quality
    spo2: float | None = None
    cautions: tuple[str, ...] = ()
    wake_score: float | None = None
    level_db: tuple[int | None, ...] | None = None
    pulse: float | None = None
    desaturations: tuple[float, ...] | None = None


@dataclass(frozen=True, slots=True)
class Event:
    """A pause or a marked reduction in breathing that lasts 10 s or more.

    Attributes:
        start_s: Seconds from the start of the recording or session.
        duration_s: Its length in seconds.
        type: "apnea", "hypopnea" or "unspecified".
        desaturation: The fall in SpO2 that followed, in points, or None.
        reason: Why it was counted: "silence", "deep_fall", "repeated_fall", "desaturation" or
            "counter". None from the first release.
        fall_db: How far the breath level fell, or None.

    Example:
        >>> event = sicrnn.Event(start_s=120.0, duration_s=18.0)
        >>> event.start_s + event.duration_s
        138.0
    """

    kind: ClassVar[str] = "event"
    start_s: float
    duration_s: float
    type: EventType = "apnea"
    desaturation: float | None = None
    reason: Reason | None = None
    fall_db: float | None = None


@dataclass(frozen=True, slots=True)
class Hour:
    """One hour from the start of the recording; the last one is usually shorter.

    Attributes:
        start_s: Seconds from the start of the recording or session.
        duration_s: Its length in seconds.
        valid_s: How many of those seconds were scored.
        event_count: The events that start in it.
        ahi: Events per valid hour, or None with under 10 valid minutes or processed sound.
        odi: Desaturations per hour of oximetry, or None.
        spo2_nadir: The lowest SpO2 in percent, or None.
        basis: What `ahi` is divided by: valid recording time, since sleep is not measured.
        cautions: Words that qualify this hour's figures, as in `Night`.
        sleep_s: The valid seconds that a sleep model took for sleep. None without such a model,
            and whenever `ahi` is None; so are the next two.
        sleep_event_count: The events that start in that sleep.
        sleep_ahi: Those events per hour of sleep, or None with under 10 minutes of it.

    Example:
        >>> [hour.duration_s for hour in sicrnn.score("night.wav").hours]
        [30.0]
    """

    kind: ClassVar[str] = "hour"
    start_s: float
    duration_s: float
    valid_s: float
    event_count: int
    ahi: float | None
    odi: float | None = None
    spo2_nadir: float | None = None
    basis: Literal["valid_recording_time"] = "valid_recording_time"
    cautions: tuple[str, ...] = ()
    sleep_s: float | None = None
    sleep_event_count: int | None = None
    sleep_ahi: float | None = None


@dataclass(frozen=True, slots=True)
class Night:
    """The whole recording or session.

    Attributes:
        start_s: Seconds from the start of the recording or session.
        duration_s: Its length in seconds.
        valid_s: How many of those seconds were scored.
        event_count: The events that start in it.
        ahi: Events per valid hour, or None with under 10 valid minutes or processed sound.
        severity: The clinical band of `ahi`. None with under 4 valid hours, and in place of a
            "normal" or "mild" that `cautions` put in doubt.
        odi: Desaturations per hour of oximetry, or None.
        spo2_nadir: The lowest SpO2 in percent, or None.
        basis: What `ahi` is divided by: valid recording time, since sleep is not measured.
        cautions: Words that qualify the figures, such as "sound_only".
        sleep_s: The valid seconds that a sleep model took for sleep. None without such a model,
            and whenever `ahi` is None; so are the next two.
        sleep_event_count: The events that start in that sleep.
        sleep_ahi: Those events per hour of sleep, or None with under 10 minutes of it.
        event_mean_s: The events' mean length, or None without events; so is the next.
        event_longest_s: The longest event's length.
        odi4: As `odi`, for falls of 4 points or more.
        spo2_s: The seconds of oximetry, or None without any; so are the next two.
        spo2_mean: The mean SpO2 in percent.
        spo2_under_90_s: The seconds with SpO2 under 90%.
        pulse_mean: The mean pulse in beats a minute, or None without one; so are the next two.
        pulse_lowest: The lowest pulse.
        pulse_highest: The highest pulse.

    Example:
        >>> night = sicrnn.score("night.wav").night
        >>> night.duration_s, night.ahi  # too short for an AHI
        (30.0, None)
    """

    kind: ClassVar[str] = "night"
    start_s: float
    duration_s: float
    valid_s: float
    event_count: int
    ahi: float | None
    severity: Severity | None
    odi: float | None = None
    spo2_nadir: float | None = None
    basis: Literal["valid_recording_time"] = "valid_recording_time"
    cautions: tuple[str, ...] = ()
    sleep_s: float | None = None
    sleep_event_count: int | None = None
    sleep_ahi: float | None = None
    event_mean_s: float | None = None
    event_longest_s: float | None = None
    odi4: float | None = None
    spo2_s: float | None = None
    spo2_mean: float | None = None
    spo2_under_90_s: float | None = None
    pulse_mean: float | None = None
    pulse_lowest: float | None = None
    pulse_highest: float | None = None


Record = Window | Event | Hour | Night
RECORD_TYPES: dict[str, type[Record]] = {
    "window": Window,
    "event": Event,
    "hour": Hour,
    "night": Night,
}


def per_hour(count: int, valid_s: float) -> float | None:
    """An index such as the AHI, or None with too little valid signal."""
    return round(count * HOUR_S / valid_s, 2) if valid_s >= MIN_INDEX_S else None


def index_text(index: float | None) -> str:
    """An AHI to one decimal, cut and not rounded: 4.96 is normal, and must not read as 5.0."""
    return "\N{EN DASH}" if index is None else f"{round(index * 100) // 10 / 10:.1f}"


def severity_class(ahi: float) -> Severity:
    """The usual clinical band of an AHI."""
    return "normal" if ahi < 5 else "mild" if ahi < 15 else "moderate" if ahi < 30 else "severe"


def to_dict(record: Record) -> dict[str, Any]:
    """A record's fields, ready for JSON."""
    return {
        name: list(value) if isinstance(value := getattr(record, name), tuple) else value
        for name in record.__slots__
    }


def from_dict(kind: str, values: Mapping[str, Any]) -> Record:
    """The inverse of `to_dict`. Other keys are ignored, and values are not validated."""
    cls = RECORD_TYPES[kind]
    known = {f.name: values[f.name] for f in fields(cls) if f.name in values}
    # JSON has no tuples, and a record that held a list would not equal the one that was sent.
    for name, value in known.items():
        if isinstance(value, list):
            known[name] = tuple(value)
    return cls(**known)


@dataclass(frozen=True)
class Result:
    """Everything that was found in one recording.

    Attributes:
        windows: One for each 6 s, in order.
        events: The apneas and hypopneas, in order.
        hours: A summary of each hour.
        night: The summary of the whole recording.

    Example:
        >>> result = sicrnn.score("night.wav")
        >>> len(result.windows), len(result.hours)
        (5, 1)
    """

    windows: list[Window]
    events: list[Event]
    hours: list[Hour]
    night: Night

    @classmethod
    def collect(cls, records: Iterable[Record]) -> Result:
        """Sort a finished stream of records by kind.

        Args:
            records: All that one `Pipeline` returned, including from `finish`.

        Returns:
            The records, grouped by kind and in their order.

        Raises:
            ValueError: The records do not hold exactly one `Night`.

        Example:
            >>> pipeline = sicrnn.Pipeline(sicrnn.load_model(), 16_000)
            >>> records = pipeline.gap(12) + pipeline.finish()
            >>> len(sicrnn.Result.collect(records).windows)
            2
        """
        stream = list(records)
        (night,) = (r for r in stream if isinstance(r, Night))
        return cls(
            [r for r in stream if isinstance(r, Window)],
            [r for r in stream if isinstance(r, Event)],
            [r for r in stream if isinstance(r, Hour)],
            night,
        )

    def to_dict(self) -> dict[str, Any]:
        """The records as `sicrnn score --json` prints them.

        Returns:
            Each record as a dictionary of its fields, ready for `json.dumps`.

        Example:
            >>> sicrnn.score("night.wav").to_dict()["night"]["duration_s"]
            30.0
        """
        return {
            "windows": [to_dict(r) for r in self.windows],
            "events": [to_dict(r) for r in self.events],
            "hours": [to_dict(r) for r in self.hours],
            "night": to_dict(self.night),
        }
