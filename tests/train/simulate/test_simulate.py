import csv
import json
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from sicrnn.cli.main import main
from sicrnn.edge.errors import InputError
from sicrnn.train.data.store import SPLITS, Store
from sicrnn.train.data.timeline import ScoredEvent, Timeline
from sicrnn.train.simulate import SimulatedNight, dsp, generate_night, timelines
from sicrnn.train.simulate.corpus import Corpus
from sicrnn.train.simulate.library import load_libraries, screen
from sicrnn.train.simulate.sleeper import Sleeper
from support.signals import breathing, hiss
from support.stores import simulated_store


def sound_of(night):
    return np.concatenate([block.samples for block in night.blocks()])


@given(hours=st.floats(0.002, 10), ahi=st.floats(0, 100), seed=st.integers(0, 99))
def test_invented_events_fit_the_night_and_never_touch(hours, ahi, seed):
    timeline = generate_night(hours, ahi, seed).timeline
    edges = [0, *(t for e in timeline.events for t in (e.start_s, e.end_s)), timeline.duration_s]
    assert (np.diff(edges) > 0).all()
    assert all(event.duration_s >= 10 for event in timeline.events)
    if hours > 1 and ahi < 60:
        assert len(timeline.events) == pytest.approx(ahi * hours, abs=0.51)


def test_a_seed_decides_the_sound():
    first, again, other = (sound_of(generate_night(0.025, 40, seed)) for seed in (1, 1, 2))
    assert len(first) == 90 * 4000
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_without_the_sleeper_an_event_leaves_no_trace(monkeypatch):
    monkeypatch.setattr(Sleeper, "sounds", lambda *_: iter([]))
    healthy = SimulatedNight(Timeline(90), seed=3)
    ill = replace(healthy, timeline=Timeline(90, (ScoredEvent(20, 30, "obstructive"),)))
    assert sound_of(healthy).any() and np.array_equal(sound_of(healthy), sound_of(ill))


def test_the_streaming_filter_has_no_seams():
    sound, response = hiss(3, 1), dsp.low_pass(300, 2)
    chunked = dsp.Filter(response)
    parts = np.concatenate([chunked(part) for part in np.split(sound, [100, 5000])])
    np.testing.assert_allclose(parts, dsp.Filter(response)(sound), atol=1e-5)


def test_thinning_keeps_real_events_and_spo2_follows_them():
    rng = np.random.default_rng(0)
    severe = timelines.invented(rng, 7200, 50)
    mild = timelines.thinned(rng, severe, 6)
    assert len(mild.events) == 12 and set(mild.events) < set(severe.events)
    shown = []
    for _ in range(20):
        readings = timelines.saturation(rng, mild)
        resting = np.median(readings)
        for fall in mild.desaturations:
            # An oximeter is up to 12 s late, and shows a fall in full or misses it.
            lowest = readings[int(fall.start_s + fall.duration_s) :][:14].min()
            shown.append(resting - lowest >= fall.before - fall.nadir - 1.5)
    assert 0.83 < np.mean(shown) < 0.97


def test_thinning_leaves_no_snores_around_a_removed_event():
    events = (ScoredEvent(100, 20, "obstructive"), ScoredEvent(1000, 20, "obstructive"))
    severe = Timeline(3600, events, snoring=((80, 100), (120, 140), (980, 1000), (1020, 1040)))
    mild = timelines.thinned(np.random.default_rng(0), severe, 1)
    (kept,) = mild.events
    assert mild.snoring == ((kept.start_s - 20, kept.start_s), (kept.end_s, kept.end_s + 20))


def test_an_excerpt_without_wake_is_still_staged():
    night = Timeline(900, wake=((0, 60),), stages=((0, 60, "wake"), (60, 300, "n2")))
    asleep = timelines.excerpt(night, 200, 120)
    assert asleep.staged and asleep.stages == ((0, 100, "n2"),)


def test_screening_tells_audible_breathing_from_a_bare_floor():
    verdict, breaths = screen(breathing(60))
    assert verdict == "audible" and len(breaths) >= 8
    assert screen(hiss(60))[0] == "inaudible"
    assert screen(np.zeros(240000))[0] == screen(breathing(5))[0] == "unclear"


def test_one_night_comes_with_its_truth(tmp_path):
    path = tmp_path / "new" / "n.flac"
    assert main(["simulate", "--out", str(path), "--hours", "0.1", "--ahi", "30"]) == 0
    assert soundfile.info(path).frames == 360 * 16000
    assert len(list(csv.DictReader((path.parent / "n.csv").read_text().splitlines()))) == 3
    assert len((path.parent / "n.spo2.csv").read_text().splitlines()) == 361


def test_some_excerpts_are_a_whole_recording_of_somebody_awake(tmp_path):
    (tmp_path / "breathing").mkdir()
    for person in "abc":
        soundfile.write(tmp_path / "breathing" / f"{person}-1.wav", breathing(70), 4000)
    nights = [Corpus(tmp_path).night("validation", False, number)[1] for number in range(40)]
    night = next(night for night in nights if night.uncut is not None)
    assert night.timeline.wake == ((0, night.timeline.duration_s),) and not night.timeline.events
    assert len(sound_of(night)) == pytest.approx(70 * 4000, abs=dsp.GRAIN)
    assert screen(sound_of(night))[0] != "inaudible"


def test_a_store_is_composed_from_a_folder_and_resumes(tmp_path):
    (tmp_path / "sounds" / "breathing").mkdir(parents=True)
    for person in "abc":
        soundfile.write(tmp_path / "sounds" / "breathing" / f"{person}-1.wav", breathing(30), 4000)
    flags = ("--sounds", tmp_path / "sounds", "--nights", 2, "--hours", 0.05)
    store = Store(simulated_store(tmp_path / "store", 3, "mel8", *flags))
    written = {night.folder: night.folder.stat().st_mtime_ns for night in store.nights()}
    simulated_store(tmp_path / "store", 4, "mel8", *flags, "--jobs", 2)
    assert [len(store.nights(split)) for split in SPLITS] == [4, 2, 2]
    assert all(folder.stat().st_mtime_ns == when for folder, when in written.items())
    night = store.nights("test")[0]
    assert (night.info.audio, night.features.shape, len(night.spo2)) == (
        "composed",
        (88, 94, 8),
        180,
    )

    leak = json.loads((night.folder / "night.json").read_text())
    leak["person"] = store.nights("validation")[0].info.person
    (night.folder / "night.json").write_text(json.dumps(leak))
    with pytest.raises(InputError, match="in both"):
        store.nights("train")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--out", "n.mp3"], ".wav or .flac"),
        (["--out", "n.wav", "--ahi", "500"], "AHI"),
        (["--out", "n.wav", "--hours", "nan"], "--hours"),
        (["--out", "n.wav", "--rate", "10"], "rate"),
        (["--store", "s", "--sounds", "nowhere", "--jobs", "1"], "nowhere"),
    ],
)
def test_bad_options_are_named(flags, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", *flags]) == 2
    assert cause in capsys.readouterr().err


def test_real_people_and_patients_stay_in_one_split(shared_data):
    libraries = load_libraries(shared_data / "sounds")
    people = [{voice.person for voice in libraries[split].voices} for split in SPLITS]
    assert min(map(len, people)) >= 4 and sum(map(len, people)) == len(set.union(*people))
    corpus = Corpus(scoring=shared_data / "scoring")
    patients = [{corpus.night(s, False, n)[0].patient for n in range(480)} for s in SPLITS]
    patients = [found - {None} for found in patients]
    assert sum(map(len, patients)) == len(set.union(*patients)) == 169
