"""The words that qualify a night's figures, what they tell a person, and what they withhold."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from sicrnn.edge.records import (
    HOUR_S,
    MIN_INDEX_S,
    MIN_SEVERITY_S,
    Hour,
    Night,
    Severity,
    severity_class,
)

PROCESSED_SOUND = "processed_sound"
FAINT_SIGNAL = "faint_signal"
OXIMETRY_DISAGREES = "oximetry_disagrees"
SOUND_ONLY = "sound_only"
REPLAY = "replay"
UNVALIDATED_MODEL = "unvalidated_model"

# The gravest first, which is the order in which they are listed.
PLAIN_WORDS = {
    PROCESSED_SOUND: (
        "The sound seems to have passed through automatic gain or a noise gate, which hides "
        "pauses in breathing. Turn off automatic gain and noise suppression, and record again."
    ),
    FAINT_SIGNAL: (
        "For much of the time, breathing could hardly be told from other sound, so events may "
        "have been missed. Check that the sensor stays on the neck, and that the room is quiet."
    ),
    OXIMETRY_DISAGREES: (
        "The oximeter and the sound disagree: one found far more events than the other. "
        "Either may be wrong."
    ),
    SOUND_ONLY: (
        "There was little or no oximetry. Sound alone misses most shallow events, so the true "
        "index may be much higher."
    ),
    REPLAY: "This is a recording that was played back, not a night that was monitored live.",
    UNVALIDATED_MODEL: "The model has not been trained and validated on real patients' sound.",
}

# Two indices disagree if they are this far apart: per hour, in events, and as a ratio. Many real
# apneas bring no desaturation, so the sound may lead by more.
MIN_DISAGREEMENT = 5
ODI_LEAD = 1.5
AHI_LEAD = 2.0


def in_plain_words(word: str) -> str:
    """What to tell a person. A newer device's word is shown as it is."""
    return PLAIN_WORDS.get(word, word)


def in_order(words: Iterable[str]) -> tuple[str, ...]:
    """Each word once, the gravest first."""
    given = set(words)
    return (*(word for word in PLAIN_WORDS if word in given), *sorted(given - set(PLAIN_WORDS)))


def of_hours_only(hours: Iterable[Hour], night: Night) -> dict[str, list[Hour]]:
    """The cautions that the night lacks, each with the hours whose index it bears on."""
    scored = [hour for hour in hours if hour.valid_s >= MIN_INDEX_S]
    words = in_order(word for hour in scored for word in hour.cautions)
    return {
        word: [hour for hour in scored if word in hour.cautions]
        for word in words
        if word not in night.cautions
    }


def is_validated(model: object) -> bool:
    """Whether a model file or a checkpoint says that it was trained and validated on real audio."""
    described = getattr(model, "description", {}).get("provenance")
    provenance = getattr(model, "provenance", described)
    trained, validated = (_audio(provenance, key) for key in ("training_data", "validation_data"))
    return "real" in trained and validated == ["real"]


def _audio(provenance: Any, key: str) -> list[str]:
    data = provenance.get(key) if isinstance(provenance, Mapping) else None
    audio = data.get("audio") if isinstance(data, Mapping) else None
    return audio if isinstance(audio, list) else []


def disagree(ahi: float, odi: float, duration_s: float) -> bool:
    """Whether one index is well above the other, over `duration_s` of both signals."""
    apart = abs(ahi - odi) * min(1.0, duration_s / HOUR_S) >= MIN_DISAGREEMENT
    return apart and (odi >= ODI_LEAD * ahi or ahi >= AHI_LEAD * odi)


def severity_of(night: Night) -> Severity | None:
    """The night's clinical band, if the evidence can carry it."""
    if night.ahi is None or night.valid_s < MIN_SEVERITY_S or _doubt(night, night.ahi):
        return None
    return severity_class(night.ahi)


def why_no_index(summary: Hour | Night) -> str:
    """Why `ahi` is null."""
    if PROCESSED_SOUND in summary.cautions:
        return "automatic gain or a noise gate hides events"
    if summary.valid_s < MIN_INDEX_S:
        return f"under {MIN_INDEX_S // 60} minutes of valid signal"
    return "the device withheld it"


def why_no_severity(night: Night) -> str:
    """Why a finished night's `severity` is null."""
    if night.ahi is None:
        return why_no_index(night)
    if night.valid_s < MIN_SEVERITY_S:
        return f"under {MIN_SEVERITY_S // HOUR_S} hours of valid signal"
    return _doubt(night, night.ahi) or "the device withheld it"


def _doubt(night: Night, ahi: float) -> str | None:
    """Missed events can only lower an index, so only the two reassuring bands are in doubt."""
    band = severity_class(ahi)
    if band not in ("normal", "mild"):
        return None
    if FAINT_SIGNAL in night.cautions:
        return "breathing was too faint to rule out more events"
    if OXIMETRY_DISAGREES in night.cautions and (night.odi or 0) > ahi:
        return "the oximeter found far more events than the sound"
    if SOUND_ONLY in night.cautions and band == "mild":
        return "without an oximeter, mild sleep apnea cannot be told from severe"
    return None
