import json
from itertools import pairwise

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

import sicrnn
from sicrnn.edge.errors import InputError
from sicrnn.edge.offline import stream
from sicrnn.edge.pipeline import Pipeline
from sicrnn.edge.recording import open_recording
from sicrnn.edge.records import Event, Hour, Result, Window
from support.signals import RATE_HZ, SwingDetector, breathing, hiss, hum, scored


def spans(result):
    return [(event.start_s, event.start_s + event.duration_s) for event in result.events]


def replaced(sound, start_s, piece):
    sound = sound.copy()
    sound[start_s * RATE_HZ :][: len(piece)] = piece
    return sound


@given(start_s=st.floats(20, 26), duration_s=st.one_of(st.just(10), st.floats(10, 128.5)))
def test_an_apnea_of_any_length_and_alignment_is_one_event(start_s, duration_s):
    result = scored(breathing(start_s + duration_s + 20, [(start_s, duration_s, 0)]))
    ((first_s, last_s),) = spans(result)
    assert first_s == pytest.approx(start_s, abs=2.5)
    assert last_s == pytest.approx(start_s + duration_s, abs=2.5)
    assert {window.quality for window in result.windows} == {"ok"}


@given(start_s=st.floats(20, 26))
def test_a_short_pause_is_no_event(start_s):
    assert scored(breathing(50, [(start_s, 5.5, 0)])).events == []


def test_two_breaths_separate_two_apneas_and_a_click_does_not():
    assert len(scored(breathing(90, [(21, 15, 0), (42, 15, 0)])).events) == 2
    snort = replaced(breathing(90, [(21, 30, 0)]), 35, hiss(0.8, 0.05))
    assert spans(scored(snort)) == [pytest.approx((21, 51), abs=2)]


def test_loud_clicks_do_not_hide_how_quiet_an_apnea_is():
    sound = breathing(90, [(30, 24, 0)])
    for second in range(31, 54, 3):
        sound = replaced(sound, second, hiss(0.02, 0.3))
    assert spans(scored(sound)) == [pytest.approx((30, 54), abs=2)]


def test_flags_on_breathing_that_is_no_quieter_are_no_event():
    class Mistaken(SwingDetector):
        seen = 0

        def scores(self, features):
            steps = self.seen + np.arange(len(features))
            self.seen += len(features)
            return np.where((steps >= 20) & (steps < 30), 0.9, 0.1)

    result = scored(breathing(120), Mistaken())
    assert any(window.apnea for window in result.windows) and result.events == []


def test_quieter_breathing_that_recovers_is_a_hypopnea():
    result = scored(breathing(150, [(90, 18, 0.3)]))
    assert [event.type for event in result.events] == ["hypopnea"]
    assert spans(result) == [pytest.approx((90, 108), abs=3)]


def test_a_lasting_drop_or_a_change_of_gain_is_no_hypopnea():
    assert scored(breathing(300, [(90, 120, 0.3)])).events == []
    sound = breathing(150)
    sound[90 * RATE_HZ : 120 * RATE_HZ] *= 0.2
    assert scored(sound).events == []


@pytest.mark.parametrize(
    ("piece", "reason"),
    [
        (np.zeros(900 * RATE_HZ), "silence"),
        (np.full(900 * RATE_HZ, 0.2), "silence"),
        (np.full(900 * RATE_HZ, np.nan), "silence"),
        (hiss(900), "no_breathing"),
        (hum(900), "no_breathing"),
        (hiss(900, 0.3).clip(-1, 1), "static"),
        (hiss(900, 20).clip(-1, 1), "clipping"),
    ],
    ids=["zeros", "constant", "nan", "hiss", "hum", "static", "clipping"],
)
def test_a_quarter_hour_without_breath_adds_no_event_and_no_valid_time(piece, reason):
    result = scored(replaced(breathing(1020), 60, piece))
    assert {(w.quality, w.apnea, w.score) for w in result.windows[10:160]} == {(reason, None, None)}
    assert (result.events, result.night.valid_s) == ([], 120)
    alone = scored(piece).night
    assert (alone.event_count, alone.valid_s, alone.ahi, alone.severity) == (0, 0, None, None)


def test_knocks_on_a_detached_sensor_do_not_split_the_silence_into_events():
    sound = breathing(1020, [(60, 900, 0)])
    for start_s in range(100, 900, 70):
        sound = replaced(sound, start_s, hiss(1, 0.1))
    result = scored(sound)
    assert (result.events, result.night.valid_s) == ([], 120)


def test_the_signal_state_shows_a_detached_sensor_and_its_return():
    pipeline = Pipeline(SwingDetector(), RATE_HZ)
    states = [pipeline.signal]
    for piece in (breathing(60), hiss(120), hiss(60), breathing(30)):
        pipeline.push(piece)
        states.append(pipeline.signal)
    assert states == [None, "ok", "ok", "no_breathing", "ok"]


def test_putting_the_sensor_on_and_taking_it_off_are_no_events():
    assert scored(breathing(200, [(0, 40, 0), (160, 40, 0)])).events == []


def test_a_dropout_is_unscored_and_does_not_hide_the_apnea_around_it():
    result = scored(replaced(breathing(90, [(24, 36, 0)]), 44, np.zeros(2000)))
    assert [window.start_s for window in result.windows if window.quality == "dropout"] == [42]
    assert len(result.events) == 1


def test_a_gap_keeps_time_and_is_unscored():
    pipeline = Pipeline(SwingDetector(), RATE_HZ)
    records = pipeline.push(breathing(31)) + pipeline.gap(16) + pipeline.push(breathing(31))
    assert pipeline.time_s == 78
    qualities = [window.quality for window in Result.collect(records + pipeline.finish()).windows]
    assert qualities == ["ok"] * 5 + ["gap"] * 3 + ["ok"] * 5


@pytest.fixture(scope="module")
def long_night():
    return breathing(3660, [(100, 20, 0), (3590, 30, 0), (3640, 12, 0)])


def test_an_event_belongs_to_the_hour_in_which_it_starts(long_night):
    pipeline = Pipeline(SwingDetector(), RATE_HZ)
    records = pipeline.push(long_night) + pipeline.finish()
    result = Result.collect(records)
    assert len(result.windows) == 610
    words = ("sound_only", "unvalidated_model")
    assert result.hours == [
        Hour(0, 3600, 3600, 2, 2.0, cautions=words),
        Hour(3600, 60, 60, 1, None, cautions=words),
    ]
    assert records.index(result.hours[0]) > records.index(result.events[1])
    assert (result.night.ahi, result.night.severity) == (2.95, None)
    assert json.loads(json.dumps(result.to_dict()))["night"]["basis"] == "valid_recording_time"


@pytest.mark.parametrize("stop_s", [1000, 3655])
def test_a_session_goes_on_from_its_history(long_night, stop_s):
    history = Pipeline(SwingDetector(), RATE_HZ).push(long_night[: stop_s * RATE_HZ])
    resumed = Pipeline(SwingDetector(), RATE_HZ, history=history)
    rest = resumed.gap(3720 - resumed.time_s) + resumed.push(breathing(60)) + resumed.finish()
    result = Result.collect(history + rest)
    assert [window.start_s for window in result.windows] == list(range(0, 3780, 6))
    assert [hour.start_s for hour in result.hours] == [0, 3600]
    assert result.night.event_count == len(result.events) > 0
    assert result.night.valid_s == 6 * sum(window.quality == "ok" for window in result.windows)


def test_oximetry_reaches_windows_events_and_summaries():
    spo2 = np.interp(np.arange(900), [115, 135, 150, 500, 520, 535], [96, 89, 96, 96, 92, 96])
    spo2 = [*spo2.round()[:700], 127, 0, None, 60, *[96] * 196]
    result = scored(breathing(900, [(100, 20, 0), (300, 20, 0)]), spo2=spo2)
    assert [event.desaturation for event in result.events] == [7, None]
    assert result.windows[0].spo2 == 96
    assert (result.night.odi, result.night.spo2_nadir) == (8.0, 89.5)


@settings(max_examples=15)
@given(
    changes=st.lists(
        st.tuples(st.integers(0, 380), st.integers(3, 170), st.sampled_from([0, 0.3, 900])),
        max_size=8,
    ),
    cuts=st.lists(st.integers(0, 400 * RATE_HZ), max_size=6),
)
def test_records_are_orderly_and_do_not_depend_on_chunking(changes, cuts):
    sound = breathing(400, changes).clip(-1, 1)
    streams = []
    for parts in ([sound], np.split(sound, sorted(cuts))):
        pipeline = Pipeline(SwingDetector(), RATE_HZ)
        streams.append([r for part in parts for r in pipeline.push(part)] + pipeline.finish())
    assert streams[0] == streams[1]
    assert [r.start_s for r in streams[0] if isinstance(r, Window)] == list(range(0, 396, 6))
    events = [record for record in streams[0] if isinstance(record, Event)]
    assert all(10 <= event.duration_s <= 160 for event in events)
    assert all(a.start_s + a.duration_s <= b.start_s for a, b in pairwise(events))


def test_integer_samples_and_the_threshold():
    sound = breathing(60, [(24, 18, 0)])
    assert scored((sound * 32768).astype(np.int16)).events == scored(sound).events != []
    assert scored(sound, threshold=0.95).windows[5].apnea is False


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: scored(np.zeros((10, 2))), "one channel"),
        (lambda: scored(np.zeros(10, np.uint8)), "uint8"),
        (lambda: scored(np.zeros(10), rate_hz=200), "200 Hz"),
        (lambda: scored(np.zeros(10), threshold=1.5), "between 0 and 1"),
        (lambda: Pipeline(SwingDetector(), RATE_HZ).gap(float("nan")), "gap"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_a_file_scored_in_large_batches_gives_the_records_of_live_sound(tmp_path):
    changes = [(start_s, 25, 0) for start_s in range(100, 1200, 130)]
    sound = (breathing(1250, changes) * 32768).astype(np.int16)
    soundfile.write(tmp_path / "night.wav", sound, RATE_HZ)
    model = sicrnn.load_model()
    pipeline = Pipeline(model, RATE_HZ)
    live = [r for part in np.split(sound, 250) for r in pipeline.push(part)] + pipeline.finish()
    assert list(stream(open_recording([tmp_path / "night.wav"], keep_int16=True), model)) == live
    assert live[-1].event_count == len(changes)
