"""A night as a FHIR R4 Bundle: one Device, and Observations for the night and each hour."""

from __future__ import annotations

import uuid
from typing import Any

from sicrnn.edge.delivery.messages import utc_text
from sicrnn.edge.events.cautions import in_plain_words
from sicrnn.edge.records import NOTICE, Hour, Night
from sicrnn.edge.report.view import EXPORT_VERSION, NightView

# LOINC's AHI codes mean other things (per 24 hours, or central events), so the codes are our own.
_NAMESPACE = uuid.UUID("7c0f6d0e-52b1-4a53-9f0a-3d1e8a64c2b7")
CODE_SYSTEM = _NAMESPACE.urn
_DISPLAYS = {
    "night-ahi": "Respiratory events per hour of valid recording time, whole night",
    "hour-ahi": "Respiratory events per hour of valid recording time, one hour",
    "valid-time": "Valid recording time",
    "event-count": "Apneas and hypopneas",
    "odi": "Desaturations of 3 points or more per hour of oximetry",
    "spo2-nadir": "Lowest oxygen saturation",
}
# A night's further components, by its field. Their codes are those names with hyphens.
_NIGHT_PARTS = {
    "sleep_ahi": ("Respiratory events per hour of estimated sleep", "{events}/h"),
    "event_mean_s": ("Mean length of the events", "s"),
    "event_longest_s": ("Length of the longest event", "s"),
    "odi4": ("Desaturations of 4 points or more per hour of oximetry", "{events}/h"),
    "spo2_s": ("Time with oximetry", "s"),
    "spo2_mean": ("Mean oxygen saturation", "%"),
    "spo2_under_90_s": ("Time with oxygen saturation under 90%", "s"),
    "pulse_mean": ("Mean pulse", "/min"),
    "pulse_lowest": ("Lowest pulse", "/min"),
    "pulse_highest": ("Highest pulse", "/min"),
}
_DISPLAYS |= {name.replace("_", "-"): text for name, (text, _) in _NIGHT_PARTS.items()}
_HL7 = "http://terminology.hl7.org/CodeSystem"
_PER_HOUR = "{events}/h"

Json = dict[str, Any]


def bundle(view: NightView) -> Json:
    """The bundle. The same night always gets the same ids, so a second import can be recognised."""
    # Anonymised recordings share names and dates, so their first windows tell them apart.
    # The fields are listed, so that adding one to `Window` does not change a night's ids.
    windows = ", ".join(
        f"Window(start_s={w.start_s!a}, apnea={w.apnea!a}, score={w.score!a}, "
        f"quality={w.quality!a}, spo2={w.spo2!a})"
        for w in view.windows[:100]
    )
    identity = f"({view.name!a}, {view.model!a}, {view.start_epoch_s!a}, [{windows}])"
    night_id = uuid.uuid5(_NAMESPACE, identity)
    device_url = uuid.uuid5(night_id, "device").urn
    entries = [{"fullUrl": device_url, "resource": _device(view)}]
    summaries: list[Night | Hour] = [view.night, *view.hours]
    for summary in summaries:
        url = uuid.uuid5(night_id, f"{summary.kind} {summary.start_s:.0f}").urn
        resource = _observation(view, summary) | {
            "identifier": [{"system": "urn:ietf:rfc:3986", "value": url}],
            "device": {"reference": device_url},
        }
        entries.append({"fullUrl": url, "resource": resource})
    meta = {"tag": [{"system": CODE_SYSTEM, "code": f"format-version-{EXPORT_VERSION}"}]}
    return {"resourceType": "Bundle", "meta": meta, "type": "collection", "entry": entries}


def _device(view: NightView) -> Json:
    return {
        "resourceType": "Device",
        "deviceName": [
            {"name": view.name.strip() or "sicrnn", "type": "user-friendly-name"},
            {"name": f"sicrnn {view.model}".strip(), "type": "model-name"},
        ],
    }


def _observation(view: NightView, summary: Night | Hour) -> Json:
    notes = [NOTICE, view.verdict.note if isinstance(summary, Night) else None]
    notes += [f"Caution: {in_plain_words(word)}" for word in summary.cautions]
    # A health record may show one Observation alone.
    others = (word for word in view.night.cautions if word not in summary.cautions)
    notes += [f"Caution for the whole night: {in_plain_words(word)}" for word in others]
    notes += [f"Warning: {warning}" for warning in view.warnings]
    observation: Json = {
        "resourceType": "Observation",
        "status": "preliminary",
        "category": [_concept(f"{_HL7}/observation-category", "procedure")],
        **_measure(f"{summary.kind}-ahi", summary.ahi, _PER_HOUR),
        "note": [{"text": note} for note in notes if note],
    }
    if view.start_epoch_s is not None and view.clock_synced:
        start_s = view.start_epoch_s + summary.start_s
        period = {"start": utc_text(start_s), "end": utc_text(start_s + summary.duration_s)}
        observation["effectivePeriod"] = period
    else:
        observation["note"].append({"text": f"Starts {summary.start_s:.0f} s into the recording."})
    if isinstance(summary, Night) and summary.severity:
        observation["interpretation"] = [_concept(CODE_SYSTEM, summary.severity)]
    if isinstance(summary, Hour) or view.verdict.finished or view.verdict.complete:
        parts = [
            ("valid-time", summary.valid_s, "s"),
            ("event-count", summary.event_count, "{events}"),
            ("odi", summary.odi, _PER_HOUR),
            ("spo2-nadir", summary.spo2_nadir, "%"),
        ]
        if isinstance(summary, Night):
            for name, (_, unit) in _NIGHT_PARTS.items():
                parts.append((name.replace("_", "-"), getattr(summary, name), unit))
        observation["component"] = [_measure(*part) for part in parts if part[1] is not None]
    return observation


def _measure(code: str, value: float | None, unit: str) -> Json:
    concept = _concept(CODE_SYSTEM, code) | {"text": _DISPLAYS[code]}
    if value is None:
        reason = _concept(f"{_HL7}/data-absent-reason", "unknown")
        return {"code": concept, "dataAbsentReason": reason}
    quantity = {"value": value, "unit": unit, "system": "http://unitsofmeasure.org", "code": unit}
    return {"code": concept, "valueQuantity": quantity}


def _concept(system: str, code: str) -> Json:
    return {"coding": [{"system": system, "code": code}]}
