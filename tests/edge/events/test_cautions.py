from dataclasses import replace
from types import SimpleNamespace

import pytest

from sicrnn.edge.delivery.journal import tally_of
from sicrnn.edge.events.cautions import disagree, is_validated, why_no_severity
from sicrnn.edge.events.summary import Tally
from sicrnn.edge.pipeline import Pipeline
from sicrnn.edge.records import Event, Hour, Result, Window
from sicrnn.edge.report.view import NightView
from support.signals import RATE_HZ, SwingDetector, breathing


def night_of(ahi, odi=None, word=None):
    tally, words = Tally(), (word,) if word else ()
    for start_s in range(0, 4 * 3600, 6):
        tally.add(Window(start_s, False, 0.0, "ok", None if odi is None else 96.0, words))
    for _ in range(4 * ahi):
        tally.add(Event(0, 10))
    for _ in range(4 * (odi or 0)):
        tally.add_desaturation(0)
    return tally.night()


@pytest.mark.parametrize(
    ("ahi", "odi", "word", "severity", "cautions"),
    [
        (1, 2, None, "normal", ()),
        (1, None, None, "normal", ("sound_only",)),
        (10, 12, None, "mild", ()),
        (10, 2, None, "mild", ("oximetry_disagrees",)),
        (20, None, None, "moderate", ("sound_only",)),
        (20, 50, None, "moderate", ("oximetry_disagrees",)),
        (40, 40, "faint_signal", "severe", ("faint_signal",)),
    ],
)
def test_a_severity_that_the_evidence_carries_is_given(ahi, odi, word, severity, cautions):
    night = night_of(ahi, odi, word)
    assert (night.ahi, night.severity, night.cautions) == (ahi, severity, cautions)


@pytest.mark.parametrize(
    ("ahi", "odi", "word", "cause"),
    [
        (14, None, None, "without an oximeter"),
        (2, 9, None, "oximeter found far more"),
        (12, 25, None, "oximeter found far more"),
        (1, 1, "faint_signal", "too faint"),
        (14, 14, "faint_signal", "too faint"),
        (40, 40, "processed_sound", "automatic gain"),
    ],
)
def test_a_severity_in_doubt_is_withheld_and_the_cause_is_named(ahi, odi, word, cause):
    night = night_of(ahi, odi, word)
    assert night.severity is None and cause in why_no_severity(night)
    assert night.ahi == (None if word == "processed_sound" else ahi)


@pytest.mark.parametrize(
    ("ahi", "odi", "minutes", "apart"),
    [
        (1, 6, 240, True),
        (1, 5.9, 240, False),
        (20, 30, 240, True),
        (20, 29.9, 240, False),
        (20, 10, 240, True),
        (19.9, 10, 240, False),
        (0, 10, 30, True),
        (0, 10, 29, False),
    ],
)
def test_how_far_apart_two_indices_must_be_to_disagree(ahi, odi, minutes, apart):
    assert disagree(ahi, odi, 60 * minutes) == apart


@pytest.mark.parametrize(
    ("word", "percent", "fields"),
    [
        ("processed_sound", 15, {"cautions": ("processed_sound",)}),
        ("faint_signal", 20, {"cautions": ("faint_signal",)}),
        ("sound_only", 30, {"spo2": None}),
    ],
)
def test_the_share_of_the_time_that_earns_a_caution(word, percent, fields):
    plain = [Window(6 * n, False, 0.0, "ok", 96.0, desaturations=()) for n in range(100)]
    for count, wanted in ((percent, ()), (percent + 1, (word,))):
        marked = [replace(window, **fields) for window in plain[:count]]
        assert tally_of(marked + plain[count:]).night().cautions == wanted


def test_two_desaturations_in_ten_minutes_of_oximetry_contradict_nothing():
    windows = [Window(6 * n, False, 0.0, "ok") for n in range(600)]
    windows[:100] = [replace(window, spo2=96.0, desaturations=()) for window in windows[:100]]
    windows[0] = replace(windows[0], desaturations=(3.0, 3.0))
    night = tally_of(windows).night()
    assert (night.ahi, night.odi, night.cautions) == (0, 12, ("sound_only",))


def test_a_running_night_and_its_hours_withhold_what_the_night_would():
    marked = ("processed_sound",)
    windows = [
        Window(s, False, 0.0, "ok", None, marked if s < 1800 else ()) for s in range(0, 7200, 6)
    ]
    view = NightView.build(windows[:200], name="bed", model="")
    assert view.night.ahi is None and "automatic gain" in view.verdict.note
    hours = [record for record in tally_of(windows).finish() if isinstance(record, Hour)]
    assert [(hour.ahi, hour.cautions[0]) for hour in hours] == [(None, "processed_sound")] * 2


def test_the_sessions_cautions_outlast_a_restart_in_its_first_hour():
    history = Pipeline(SwingDetector(), RATE_HZ, cautions=["replay"]).push(breathing(40))
    resumed = Pipeline(SwingDetector(), RATE_HZ, history=history)
    night = Result.collect(resumed.finish()).night
    assert night.cautions == ("sound_only", "replay", "unvalidated_model")
    assert tally_of(history).night() == night


def test_only_real_training_and_validation_audio_validates_a_model():
    def provenance(trained, validated):
        return {"training_data": {"audio": trained}, "validation_data": {"audio": validated}}

    real = provenance(["composed", "real"], ["real"])
    assert is_validated(SimpleNamespace(description={"provenance": real}))
    for other in (provenance(["composed"], ["real"]), provenance(["real"], ["generated"]), {}, "?"):
        assert not is_validated(SimpleNamespace(provenance=other))
    model = SwingDetector()
    model.provenance = real
    pipeline = Pipeline(model, RATE_HZ)
    assert (pipeline.push(breathing(12)) + pipeline.finish())[-1].cautions == ("sound_only",)
