import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
import soundfile

from sicrnn.cli.main import main
from sicrnn.edge.features.quality import QUALITIES
from sicrnn.train.data.labels import APNEA, NORMAL, LabelRule
from sicrnn.train.data.store import Store
from support.edf import Channel, psg_audio_channels, write_edf
from support.psg import write_rml
from support.released import COMMAND, first_release, run_released
from support.sound import puffs

NAME = "00001120-100507"
SEGMENTS = [(0, 30), (30, 30), (80, 30)]
EVENTS = [(8, 14, "ObstructiveApnea"), (36, 12, "Hypopnea"), (90, 14, "CentralApnea")]


def sound(start_s, duration_s, events=EVENTS, rate_hz=4000):
    """Puffs, except in the events."""
    samples = puffs(duration_s, start_s, rate_hz)
    time_s = start_s + np.arange(len(samples)) / rate_hz
    for first_s, length_s, _ in events:
        inside = (time_s >= first_s) & (time_s < first_s + length_s)
        samples[inside] = np.random.default_rng(0).normal(0, 0.002, inside.sum())
    return samples


def psg_audio(root, name=NAME, rate_hz=4000):
    write_rml(root / "APNEA_RML" / f"{name}.rml", SEGMENTS, EVENTS)
    paths = []
    for number, (start_s, duration_s) in enumerate(SEGMENTS, 1):
        tracheal = sound(start_s, duration_s, rate_hz=rate_hz) * 32768
        channels = psg_audio_channels(tracheal, [90 + number] * duration_s, rate_hz)
        path = root / "APNEA_EDF" / name / f"{name}[{number:03}].edf"
        paths.append(write_edf(path, channels, duration_s))
    return paths


def own_night(path, seconds=30, events="8,14,apnea\n"):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, sound(0, seconds), 4000)
    path.with_suffix(".csv").write_text(f"start_s,duration_s,type\n{events}")
    return path


def assert_aligned(night, events):
    measures = night.measures
    labels = LabelRule().apply(night.info.timeline, 2.0 * np.arange(len(measures)))
    contrast_db = measures["level_db"] - measures["floor_db"]
    assert len(night.info.timeline.events) == events
    assert contrast_db[labels == APNEA].max() < 5
    assert contrast_db[(labels == NORMAL) & (measures["quality"] == 0)].min() > 15


@pytest.fixture
def source(tmp_path):
    (tmp_path / "data [v3]").mkdir()
    return tmp_path / "data [v3]"


@pytest.fixture
def prepare(source, tmp_path, capsys, caplog):
    def prepare(*options, status=0, path=source):
        out = tmp_path / "store"
        words = ["prepare", path, "--out", out, "--jobs", 1, *options]
        assert main(list(map(str, words))) == status
        prepare.said = "".join(capsys.readouterr()) + caplog.text
        return Store(out).nights() if (out / "store.json").exists() else []

    return prepare


def test_psg_audio_as_downloaded(source, prepare):
    psg_audio(source, rate_hz=48000)
    write_rml(source / "APNEA_RML_clean" / f"{NAME}.rml", SEGMENTS, EVENTS[:1])
    write_rml(source / "APNEA_RML" / "00001118-100507.rml", SEGMENTS, EVENTS)
    (night,) = prepare("--split", "paper1")
    assert (night.info.person, night.info.split, night.info.audio) == ("1120", "validation", "real")
    assert_aligned(night, 3)
    gaps = np.flatnonzero(night.measures["quality"] == QUALITIES.index("gap")) * 2
    assert (gaps[0], gaps[-1]) == (56, 78)
    np.testing.assert_array_equal(night.spo2[[0, 30, 70, 80]], [91, 92, np.nan, 93])
    assert "paper1 is incomplete without patients 995" in prepare.said
    prepare("--split", "paper2", status=2)
    assert "1120 would be in both validation and train" in prepare.said


@pytest.mark.parametrize("number", [1, 2, 3])
def test_a_missing_part_is_named_or_left_out(source, prepare, number):
    psg_audio(source)[number - 1].unlink()
    assert not prepare(status=2)
    assert f"{NAME}[00{number}].edf missing" in prepare.said
    (night,) = prepare("--allow-missing")
    assert_aligned(night, 2)


def test_an_interrupted_download_is_named(source, prepare):
    path = psg_audio(source)[0]
    os.truncate(path, int(path.stat().st_size * 0.9))
    prepare(status=2)
    assert "[001].edf: cut short" in prepare.said
    assert_aligned(prepare("--allow-missing")[0], 3)


@pytest.mark.parametrize("seconds", [20, 40])
def test_a_part_of_the_wrong_length_is_named(source, prepare, seconds):
    write_edf(psg_audio(source)[0], psg_audio_channels(rate_hz=4000), seconds)
    prepare(status=2)
    assert f"lasts {seconds} s where its RML says 30 s" in prepare.said


@pytest.fixture
def wav_parts(source):
    events = [*EVENTS[:2], (66, 12, "MixedApnea")]
    rows = [f"{i},1120,Respiratory,{k},{s},{d}" for i, (s, d, k) in enumerate(events)]
    rows += ["3,1120,User,Gain,4,0", "4,1118,Respiratory,Hypopnea,1,20"]
    (source / "meta.csv").write_text("\n".join([",Patient_ID,Family,Type,Start,Duration", *rows]))
    (source / "00001120").mkdir()
    paths = [source / "00001120" / f"{NAME}[00{n}].wav" for n in (1, 2, 3)]
    for path, start_s, duration_s in zip(paths, (0, 30, 60), (30, 30, 25), strict=True):
        soundfile.write(path, sound(start_s, duration_s, events), 4000, "PCM_24")
    return paths


def test_the_authors_wav_parts_and_table(wav_parts, prepare):
    (night,) = prepare("--split", "paper2", "--preset", "paper8")
    assert (night.info.split, night.shape[1:]) == ("train", (376, 8))
    assert_aligned(night, 3)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_a_missing_wav_part_is_named(wav_parts, prepare, number):
    wav_parts[number - 1].unlink()
    prepare(status=2)
    assert f"{NAME}[00{number}].wav" in prepare.said and "missing" in prepare.said


def test_a_short_wav_part_never_shifts_labels(wav_parts, prepare):
    soundfile.write(wav_parts[0], sound(0, 27), 4000)
    assert not prepare("--allow-missing", status=2)
    assert "[001].wav: shorter than a whole part" in prepare.said


def test_what_simulate_writes(source, prepare):
    assert not main(["simulate", "--out", str(source / "night.wav"), "--hours", "0.1"])
    (night,) = prepare("--audio", "generated", "--bands", 8)
    rows = (source / "night.csv").read_text().splitlines()
    assert len(night.info.timeline.events) == len(rows) - 1
    assert (night.info.audio, night.shape[2], len(night.spo2)) == ("generated", 8, 360)


def test_a_simulated_file_is_known_by_its_comment(source, prepare):
    with soundfile.SoundFile(own_night(source / "a.flac"), "w", 4000, 1) as file:
        file.comment = "sicrnn composed audio"
        file.write(sound(0, 30))
    assert prepare()[0].info.audio == "composed"


def test_edf_annotations(source, prepare):
    channels = [Channel("Trachea", 4000, sound(0, 60) * 32768)]
    path = write_edf(source / "a.edf", channels, 60, notes=[*EVENTS[:2], (0, 5, "Sleep stage W")])
    (night,) = prepare(path=path)
    assert_aligned(night, 2)
    assert night.info.timeline.wake == ((0, 5),)


def test_people_come_from_folders_or_the_manifest(source, prepare):
    for name in ("ann/1.wav", "ann/2.flac", "x.wav", "y.wav"):
        own_night(source / name, events="")
    (source / "ann" / "._1.wav").write_bytes(b"a macOS resource fork")
    (source / "nights.csv").write_text("Name;Person;Split\nx.wav;bo;Test\ny;bo;\n")
    found = {night.info.name: (night.info.person, night.info.split) for night in prepare()}
    assert found == {
        **dict.fromkeys(("ann/1", "ann/2"), ("ann", "train")),
        **dict.fromkeys("xy", ("bo", "test")),
    }


def test_the_manifest_cannot_put_one_person_in_two_splits_by_spelling(source, prepare):
    for name in ("Zoe\u0301.wav", "y.wav"):
        own_night(source / name, events="")
    for rows, cause in (
        ("Zoé,Ann Li,test\ny,ann  li,train", "Ann Li would be in both test and train"),
        ("y,a,test\ny.wav,a,train", "line 3: 'y.wav' is on an earlier line too"),
    ):
        (source / "nights.csv").write_text(f"name,person,split\n{rows}\n")
        assert not prepare(status=2) and cause in prepare.said


def test_a_folder_for_each_night_does_not_split_a_person_unnoticed(source, prepare, tmp_path):
    names = [f"ann/{day}/sound" for day in ("monday", "tuesday")]
    for name in names:
        own_night(source / f"{name}.wav")
    assert len({night.info.split for night in prepare()}) == 2
    assert prepare.said.count("ann: its 2 sub-folders count as different people") == 1
    shutil.rmtree(tmp_path / "store")
    (source / "nights.csv").write_text("name,person\n" + "".join(f"{n},ann\n" for n in names))
    assert len({night.info.split for night in prepare()}) == 1


def test_a_plain_edf_is_asked_for_its_scoring_and_not_for_an_empty_one(source, prepare):
    write_edf(source / "a.edf", psg_audio_channels(sound(0, 12) * 32768, [96] * 12, 4000), 12)
    (source / "CREDITS").write_text("As `download` leaves it.")
    prepare(status=2)
    assert "a.edf: has no scoring; put a.csv beside it" in prepare.said
    assert "CREDITS" not in prepare.said


def test_one_bad_night_does_not_stop_the_rest_and_work_resumes(source, prepare):
    for name in "abcd":
        own_night(source / f"{name}.wav")
    (source / "b.csv").unlink()
    own_night(source / "c.wav", events="900,12,apnea")
    first = prepare("--jobs", 2, status=2)
    assert [night.info.name for night in first] == ["a", "d"]
    assert "b.wav: has no scoring" in prepare.said and "scored until 0:15:12" in prepare.said
    written = (first[0].folder / "features.f16").stat().st_mtime_ns
    for name in "bc":
        own_night(source / f"{name}.wav")
    assert len(prepare()) == 4
    assert "2 prepared, 2 already there" in prepare.said
    assert (first[0].folder / "features.f16").stat().st_mtime_ns == written
    own_night(source / "a.wav", events="9,14,apnea")
    prepare(status=2)
    assert "holds another night called a" in prepare.said


def test_a_killed_run_leaves_no_worker_and_no_half_night(source, prepare, tmp_path):
    for name in "ab":
        os.truncate(own_night(source / f"{name}.wav"), 1 << 31)  # 75 hours
    store = tmp_path / "store"
    command = [sys.executable, "-m", "sicrnn", "prepare", source, "--out", store, "--jobs", "2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        deadline = time.monotonic() + 120
        while not any(store.glob(".*.partial")) and time.monotonic() < deadline:
            time.sleep(0.05)
        process.kill()
        process.communicate(timeout=120)  # the pipe closes only when the workers have gone
    assert any(store.glob(".*.partial")) and not Store(store).nights()
    for name in "ab":
        own_night(source / f"{name}.wav")
    assert len(prepare()) == 2 and not any(store.glob(".*"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--jobs", 0], "--jobs"),
        (["--bands", 99], "--bands 99"),
        (["--split", "paper3"], "none of these recordings"),
        (["--scoring", "absent"], "absent: no such"),
    ],
)
def test_bad_options(source, prepare, options, cause):
    own_night(source / "a.wav")
    prepare(*options, status=2)
    assert cause in prepare.said


def test_a_part_that_is_there_twice_is_named(source, prepare):
    path = psg_audio(source)[1]
    shutil.copy(path, source / path.name.replace("[", "%5B").replace("]", "%5D"))
    prepare(status=2)
    assert "holds the same time as" in prepare.said


def test_times_of_day_need_a_start_and_what_is_left_out_is_counted(source, prepare):
    rows = ["23:58:00,12,OA", "23:59:25,10,CA", "23:59:38,14,OA", "23:59:55,4,H", "0:05:00,12,OA"]
    own_night(source / "a.wav", events="\n".join([*rows, "23:59:50,3,RERA", "23:59:50,3,Hiccup"]))
    assert not prepare(status=2)
    assert "--start" in prepare.said and "--allow-missing" not in prepare.said
    (night,) = prepare("--start", "2026-03-14T23:59:30")
    assert [(e.start_s, e.end_s) for e in night.info.timeline.events] == [(0, 5), (8, 22), (25, 29)]
    for words in (
        "a: 3 events (1 obstructive, 1 central, 1 hypopnea)",
        "2 of 5 events lie outside the sound and were left out: 1 before it, 1 after it",
        "not apneas or hypopneas: 'RERA' (1)",
        "unknown labels, not counted as events: 'Hiccup' (1)",
    ):
        assert words in prepare.said


def test_several_nights_take_their_starts_from_names_or_the_manifest(source, prepare):
    for name in ("20260314-235930", "b"):
        own_night(source / f"{name}.wav", events="23:59:38,14,apnea")
    prepare("--start", "23:59:30", status=2)
    assert "--start is for one" in prepare.said
    (source / "nights.csv").write_text("name,start\nb,14/03/2026 11:59:30 PM\n")
    first, second = prepare()
    assert_aligned(first, 1)
    assert_aligned(second, 1)


def test_sound_is_known_by_its_content_and_other_files_are_named(source, prepare):
    own_night(source / "a.wav").rename(source / "a.dat")
    own_night(source / "b.au")
    own_night(source / "c.flac")
    own_night(source / "c.wav")
    own_night(source / "d.wav").rename(source / "d.wav.part")
    (source / "notes.txt").write_text("slept badly", "utf-16")
    assert [night.info.name for night in prepare()] == ["a", "b", "c"]
    for words in ("c.flac (the same night", "d.csv (scoring for", "d.wav.part, notes.txt (neither"):
        assert words in prepare.said


def test_another_nights_scoring_is_not_borrowed(source, prepare):
    own_night(source / "a.wav").with_suffix(".csv").rename(source / "b.csv")
    assert not prepare(status=2)
    assert "if that is b.csv, call it a.csv" in prepare.said


@pytest.mark.parametrize(("seconds", "status"), [(30, 0), (3000, 2)])
def test_an_rml_of_another_date_must_be_as_long_as_the_sound(source, prepare, seconds, status):
    soundfile.write(source / "20260314_235930.wav", sound(0, 30), 4000)
    write_rml(source / "20260314_235930.rml", [(0, seconds)], EVENTS[:1])
    prepare(status=status)
    assert "does not fit the sound" in prepare.said


def test_a_night_that_the_first_release_stored_is_kept(source, prepare, tmp_path, tmp_path_factory):
    own_night(source / "a.wav", events="8,14,apnea\n0,5,W\n5,5,W\n10,20,N2")
    words = ["prepare", source, "--out", tmp_path / "store"]
    run_released(first_release(tmp_path_factory), COMMAND, *words)
    (night,) = prepare()
    assert night.info.timeline.staged and not night.info.timeline.stages
    assert "0 prepared, 1 already there" in prepare.said
