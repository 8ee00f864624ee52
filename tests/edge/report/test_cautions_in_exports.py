"""No figure leaves without what qualifies it."""

import csv
import html
import io
import json
from dataclasses import replace

import pyedflib
import pytest
import soundfile

from sicrnn.edge.events.cautions import PLAIN_WORDS
from sicrnn.edge.recording import open_recording
from sicrnn.edge.records import NOTICE, Hour, Night, Window
from sicrnn.edge.report.exports import FORMATS, write_night
from sicrnn.edge.report.text import TextReport
from support.sound import RATE_HZ, puffs

FAINT, REPLAY = PLAIN_WORDS["faint_signal"], PLAIN_WORDS["replay"]


def night(cautions=(), second_hour=()):
    hour = Hour(0.0, 3600.0, 3600.0, 0, 0.0)
    hours = [hour, replace(hour, start_s=3600.0, cautions=second_hour)]
    whole = Night(0.0, 7200.0, 7200.0, 0, 0.0, None, cautions=cautions)
    return [Window(0.0, False, 0.0, "ok"), *hours, whole]


@pytest.fixture
def said(tmp_path):
    """All that an output says, as one line."""

    def said(format, records, **about):
        path = tmp_path / "night"
        if format in FORMATS:
            write_night(path, records, format=format, name="bed", model="mel12", **about)
        else:
            soundfile.write(path, puffs(1), RATE_HZ, format="WAV")
            report = TextReport(open_recording([path]), "mel12", 0.5, format == "score --json")
            with report, path.open("w") as out:
                for record in records:
                    report.add(record)
                report.write(out)
        if format == "edf":
            with pyedflib.EdfReader(str(path)) as edf:
                notes = zip(*edf.readAnnotations(), strict=True)
                return " ".join(f"{at:g} {lasts:g} {text}" for at, lasts, text in notes)
        return " ".join(html.unescape(path.read_text(encoding="utf-8")).split())

    return said


@pytest.mark.parametrize("format", [*FORMATS, "score", "score --json"])
def test_every_output_says_every_caution_in_words_and_shows_unknown_ones(said, format):
    text = said(format, night((*PLAIN_WORDS, "from_a_newer_device")))
    assert [word for word, sentence in PLAIN_WORDS.items() if sentence not in text] == []
    assert "from_a_newer_device" in text


@pytest.mark.parametrize(
    ("format", "wanted"),
    [
        ("score", f"Caution for the hour from 1:00:00: {FAINT}"),
        ("html", f"Caution for the hour from 1:00: {FAINT}"),
        ("edf", f"3600 3600 Caution for this hour: {FAINT}"),
        ("fhir", f"Caution: {FAINT}"),
        ("csv", ",faint_signal,"),
        ("json", '"cautions": ["faint_signal"]'),
    ],
)
def test_an_hour_keeps_a_caution_that_the_night_lacks(said, format, wanted):
    assert wanted in said(format, night(second_hour=("faint_signal",)))


def test_a_caution_of_the_whole_night_is_not_repeated_for_its_hours(said):
    assert said("score", night(("replay",), ("replay",))).count(REPLAY) == 1


def test_each_fhir_observation_can_be_read_alone(said):
    bundle = json.loads(said("fhir", night(("replay",), ("replay",)), warnings=["cut short"]))
    notes = [json.dumps(entry["resource"]["note"]) for entry in bundle["entry"][1:]]
    assert [(note.count(REPLAY), note.count("cut short")) for note in notes] == [(1, 1)] * 3


@pytest.mark.parametrize("format", FORMATS)
def test_every_export_has_every_warning_without_its_folder(said, format):
    warnings = ["/home/ann/a.wav: cut short", "/home/ann/b\udce9.csv: holds no times"]
    text = said(format, night(), warnings=warnings)
    assert "a.wav: cut short" in text and "b?.csv: holds no times" in text
    assert "/ann" not in text


def test_a_night_stored_without_cautions_still_has_the_notice(said, tmp_path):
    assert json.loads(said("json", night()))["notice"] == NOTICE
    said("csv", night())
    assert next(csv.DictReader(io.StringIO((tmp_path / "night").read_text())))["notice"] == NOTICE
