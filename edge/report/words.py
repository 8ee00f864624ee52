"""A night's figures and an event's cause, in sentences that a patient can take to a doctor."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from sicrnn.edge.events.cautions import in_plain_words, of_hours_only
from sicrnn.edge.records import Event, Hour, Night, index_text

_CAUSES = {
    "silence": "No breath could be heard for 10 s or more{level}",
    "deep_fall": "The breath sound fell far enough to count by itself{level}",
    "repeated_fall": "The breath sound fell{level}, as it had several times just before",
    "desaturation": "The breath sound fell{level}",
    "counter": "A network that counts events picked it out{level}",
    None: "The device did not say why",
}


def findings(night: Night) -> Iterator[tuple[str, str]]:
    """What a home sleep test reports, as a label and a sentence each. Every output uses these."""
    if night.ahi is not None:
        yield "How often", f"Breathing paused or was shallow {index_text(night.ahi)} times an hour."
    if night.event_mean_s is not None and night.event_longest_s is not None:
        yield (
            "Event length",
            f"A pause or a shallow spell lasted {night.event_mean_s:g} s on average, "
            f"and the longest {night.event_longest_s:.0f} s.",
        )
    if night.sleep_s is not None and night.sleep_ahi is not None:
        yield (
            "In sleep",
            f"There were {index_text(night.sleep_ahi)} events per hour of sleep, "
            f"in the {duration(night.sleep_s)} that a model took for sleep.",
        )
    if night.odi is not None:
        deep = f", and by 4 or more {index_text(night.odi4)} times"
        yield (
            "ODI 3%" if night.odi4 is None else "ODI 3%, 4%",
            f"Blood oxygen fell by 3 points or more {index_text(night.odi)} times an hour"
            f"{'' if night.odi4 is None else deep}.",
        )
    if night.spo2_nadir is not None:
        mean = "" if night.spo2_mean is None else f"{night.spo2_mean:g}% on average, and "
        yield "SpO2", f"Blood oxygen was {mean}{night.spo2_nadir:g}% at its lowest."
    if night.spo2_s and night.spo2_under_90_s is not None:
        yield "Under 90%", _time_under_90(night.spo2_under_90_s, night.spo2_s)
    if None not in (night.pulse_mean, night.pulse_lowest, night.pulse_highest):
        yield (
            "Pulse",
            f"The heart beat {night.pulse_mean:.0f} times a minute on average, "
            f"from {night.pulse_lowest:.0f} at its slowest to {night.pulse_highest:.0f} at its "
            "fastest.",
        )


def hour_cautions(
    hours: Iterable[Hour], night: Night, clock: Callable[[float], str]
) -> Iterator[str]:
    """What goes under a table of hours. `clock` writes an hour's start as the table does."""
    for word, marked in of_hours_only(hours, night).items():
        starts = ", ".join(clock(hour.start_s) for hour in marked)
        which = "hour" if len(marked) == 1 else "hours"
        yield f"Caution for the {which} from {starts}: {in_plain_words(word)}"


def why_counted(event: Event) -> str:
    """Why an event was counted. A newer device's reason is shown as it is."""
    level = f" (down {event.fall_db:g} dB)" if event.fall_db else ""
    if event.reason in _CAUSES:
        cause = _CAUSES[event.reason].format(level=level)
    else:
        cause = f"The device gave the reason {event.reason}{level}"
    if event.desaturation:
        return f"{cause}. Blood oxygen then fell by {event.desaturation:g} points."
    return f"{cause}."


def duration(seconds: float) -> str:
    """A length of time in words, such as "7 h 05 min". Never rounded up to a limit it missed."""
    minutes = int(seconds // 60)
    if minutes >= 48 * 60:
        return f"{minutes // (24 * 60)} days"
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60:02} min"
    return f"{minutes} min" if minutes else f"{int(seconds)} s"


def exact_duration(seconds: float) -> str:
    """The same, with its seconds while it is under an hour."""
    rest_s = int(seconds % 60) if 60 < seconds < 3600 else 0
    return f"{duration(seconds)} {rest_s} s" if rest_s else duration(seconds)


def _time_under_90(under_s: float, read_s: float) -> str:
    whole = f"the {duration(read_s)} that the oximeter read"
    if not under_s:
        return f"Blood oxygen stayed at 90% or above in {whole}."
    percent = 100 * under_s / read_s
    share = f"{percent:.1f}%" if percent >= 0.1 else "under 0.1%"
    return f"Blood oxygen was under 90% for {exact_duration(under_s)}, which is {share} of {whole}."
