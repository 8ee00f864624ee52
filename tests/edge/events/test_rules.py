"""The event stage on levels that are given outright, so that each limit is met from both sides."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sicrnn.edge.events.baseline import Baseline
from sicrnn.edge.events.confirmation import Confirmation
from sicrnn.edge.events.oximetry import Desaturation, Oximetry
from sicrnn.edge.events.stage import EventStage
from sicrnn.edge.features.analyzer import MEASURES, Windows
from sicrnn.edge.features.frontend import LIGHT
from sicrnn.edge.features.quality import QUALITIES
from sicrnn.edge.records import Event, Window


class FirstValue:
    name, frontend, threshold = "first-value", LIGHT, 0.5

    def scores(self, features):
        return features[:, 0, 0]


def windows(duration_s, dips=(), flag_db=12):
    """Breathing 30 dB above its floor. Each dip is (start_s, windows in it, dB)."""
    measures = np.zeros(duration_s // 2, MEASURES)
    measures["floor_db"] = -30
    for start_s, count, fall_db in dips:
        measures["level_db"][start_s // 2 :][:count] = -fall_db
    return Windows((measures["level_db"] <= -flag_db).astype("f4")[:, None, None], measures)


def spo2(duration_s, *nadirs_s):
    seconds = np.arange(duration_s)
    falls = [np.interp(seconds, [at - 12, at, at + 8], [0, 5, 0]) for at in nadirs_s]
    return (96 - sum(falls, np.zeros(duration_s))).round().tolist()


def records(batch, readings=()):
    stage = EventStage(FirstValue())
    for second, percent in enumerate(readings):
        stage.oximetry.add(second, percent)
    return stage.push(batch) + stage.finish()


def events(batch, readings=()):
    found = [record for record in records(batch, readings) if isinstance(record, Event)]
    return [(event.start_s, event.type, event.reason) for event in found]


@pytest.mark.parametrize(
    ("dip", "flag_db", "wanted"),
    [
        ((100, 2, 13), 12, [(99, "apnea", "deep_fall")]),
        ((100, 1, 25), 12, []),
        ((100, 2, 25), 99, []),
        ((100, 3, 11), 12, []),
        ((100, 4, 10), 12, [(100, "hypopnea", "deep_fall")]),
        ((100, 6, 9.5), 12, []),
        ((100, 6, 8), 5, [(100, "apnea", "deep_fall")]),
        ((100, 6, 7.5), 5, []),
        ((100, 6, 28), 12, [(100, "apnea", "deep_fall")]),
        ((100, 6, 28.5), 12, [(100, "apnea", "silence")]),
        ((100, 43, 25), 99, [(100, "hypopnea", "deep_fall")]),
        ((100, 44, 25), 99, []),
        ((100, 60, 29), 12, [(100, "apnea", "silence")]),
    ],
)
def test_by_sound_alone_a_lone_dip_must_be_deep(dip, flag_db, wanted):
    assert events(windows(300, [dip], flag_db)) == wanted


@pytest.mark.parametrize(("loud_windows", "counted"), [(1, False), (2, True)])
def test_a_run_of_dips_needs_breathing_between_them_that_lasts(loud_windows, counted):
    # A short snore every 5 s falls twice into one window of five, which is then 10 dB louder.
    period_s = 2 * (5 + loud_windows)
    batch = windows(300, [(start_s, 5, 9) for start_s in range(2 * loud_windows, 300, period_s)])
    assert bool(events(batch)) == counted


@pytest.mark.parametrize(("fall_db", "wanted"), [(3, [(100, "apnea", "silence")]), (2.5, [])])
def test_a_flagged_pause_in_faint_breathing_counts_because_it_reaches_the_noise(fall_db, wanted):
    batch = windows(300, [(100, 6, fall_db)], flag_db=2)
    batch.measures["floor_db"] = -3.5
    assert events(batch, spo2(300)) == wanted


def test_flags_that_are_not_in_a_row_make_no_apnea():
    batch = windows(300, [(100, 6, 9)])
    batch.features[[51, 53]] = 1
    assert events(batch) == []


def test_a_fall_is_measured_from_the_quieter_side():
    assert events(windows(300, [(92, 4, -6), (100, 6, 7)], flag_db=5)) == []


def test_ordinary_breathing_between_two_bouts_of_snoring_is_no_event():
    assert events(windows(300, [(100, 4, -12), (120, 4, -12)])) == []


def test_breathing_need_not_come_back_to_the_level_of_a_cough():
    found = events(windows(300, [(98, 1, -30), (100, 6, 15)]))
    assert found == [(100, "apnea", "deep_fall")]


@pytest.mark.parametrize(("loud_windows", "count"), [(3, 1), (4, 2)])
def test_a_snort_does_not_split_an_apnea_but_a_breath_or_two_do(loud_windows, count):
    assert len(events(windows(300, [(100, 20, 25), (116, loud_windows, 0)]))) == count


@pytest.mark.parametrize(
    ("floor_db", "floor_fall_db", "count"), [(-30, 12, 0), (-30, 8, 1), (-15, 12, 1)]
)
def test_a_fall_that_the_sensors_own_noise_shares_is_a_change_of_gain(
    floor_db, floor_fall_db, count
):
    batch = windows(300, [(100, 6, 12)])
    batch.measures["floor_db"] = floor_db
    batch.measures["floor_db"][50:56] -= floor_fall_db
    assert len(events(batch)) == count


@pytest.mark.parametrize(
    ("fault", "length", "count"), [("dropout", 6, 1), ("dropout", 7, 0), ("clipping", 9, 1)]
)
def test_neither_a_brief_fault_nor_clipped_gasps_hide_the_event_before(fault, length, count):
    batch = windows(300, [(100, 6, 25)])
    batch.measures["quality"][56:][:length] = QUALITIES.index(fault)
    assert len(events(batch)) == count


@pytest.mark.parametrize(("apart_s", "fall_db", "count"), [(104, 7, 3), (60, 6.5, 0), (106, 8, 0)])
def test_moderate_falls_count_from_the_fourth_of_a_run(apart_s, fall_db, count):
    batch = windows(1200, [(100 + n * apart_s, 5, fall_db) for n in range(6)])
    assert [reason for *_, reason in events(batch)] == ["repeated_fall"] * count
    assert events(batch, spo2(1200)) == []


@pytest.mark.parametrize(("length", "fall_db", "count"), [(4, 6, 0), (5, 6, 3), (4, 7, 3)])
def test_a_brief_fall_between_gasps_must_also_lie_under_the_baseline(length, fall_db, count):
    dips = []
    for start_s in range(100, 600, 90):
        dips += [(start_s - 4, length + 4, -3), (start_s, length, fall_db)]
    assert len(events(windows(800, dips))) == count


@pytest.mark.parametrize(
    ("nadir_s", "counts"), [(105, False), (125, True), (155, True), (170, False)]
)
def test_a_shallow_fall_counts_only_with_a_desaturation_that_follows_it(nadir_s, counts):
    found = events(windows(300, [(100, 5, 3)]), spo2(300, nadir_s))
    assert found == ([(100, "hypopnea", "desaturation")] if counts else [])


@pytest.mark.parametrize(("length", "fall_db", "count"), [(3, 1.5, 1), (3, 1.4, 0), (2, 5, 0)])
def test_the_least_dip_that_a_desaturation_confirms(length, fall_db, count):
    assert len(events(windows(300, [(100, length, fall_db)]), spo2(300, 130))) == count


def confirmed(candidates, nadirs_s=(), read_until_s=300):
    oximetry = Oximetry()
    for second in range(read_until_s):
        oximetry.add(second, 96)
    confirmation = Confirmation(oximetry)
    confirmation.add([Event(s, 10, reason="deep_fall", fall_db=db) for s, db in candidates])
    for nadir_s in nadirs_s:
        confirmation.add_desaturation(Desaturation(nadir_s, 4))
    return [event.start_s for event in confirmation.release(300, 300)]


@pytest.mark.parametrize(("after_s", "wanted"), [(-1, []), (0, [100]), (45, [100]), (46, [])])
def test_the_lowest_spo2_must_come_within_45_s_of_the_end(after_s, wanted):
    assert confirmed([(100, 11)], [110 + after_s]) == wanted


@pytest.mark.parametrize(("readings", "wanted"), [(29, [100]), (30, [])])
def test_an_oximeter_needs_30_readings_to_speak_against_an_event(readings, wanted):
    assert confirmed([(100, 11)], read_until_s=110 + readings) == wanted


def test_a_second_desaturation_confirms_a_second_dip():
    assert confirmed([(100, 12), (120, 11)], [132, 152]) == [100, 120]


def test_a_gasp_does_not_hide_a_shallow_fall_a_minute_later():
    batch = windows(300, [(40, 2, -8), (100, 5, 3)])
    assert events(batch, spo2(300, 130)) == [(100, "hypopnea", "desaturation")]


def test_a_desaturation_alone_is_no_event():
    assert events(windows(300, [(100, 5, 1), (120, 2, 4)]), spo2(300, 135)) == []


def test_one_desaturation_confirms_only_the_deepest_of_its_dips():
    batch = windows(300, [(100, 4, 3), (116, 4, 6), (132, 4, 2)])
    assert events(batch, spo2(300, 150)) == [(116, "hypopnea", "desaturation")]


def test_against_a_steady_oximeter_only_a_very_deep_fall_counts():
    assert events(windows(400, [(100, 5, 13), (250, 5, 14)]), spo2(400)) == [
        (250, "apnea", "deep_fall")
    ]


@pytest.mark.parametrize("left_s", [50, 120])
def test_the_sound_decides_again_once_the_oximeter_has_left(left_s):
    assert len(events(windows(400, [(100, 5, 11), (250, 5, 11)]), spo2(left_s))) == 2


def test_a_brief_dropout_does_not_hide_a_desaturation():
    readings = spo2(300, 135)
    readings[127:133] = [None] * 6
    assert len(events(windows(300, [(100, 5, 3)]), readings)) == 1


def test_waiting_for_spo2_delays_no_window():
    batch = windows(140, [(100, 5, 3)])
    plain, waiting = EventStage(FirstValue()), EventStage(FirstValue())
    for second, percent in enumerate(spo2(140, 130)):
        waiting.oximetry.add(second, percent)
    starts_s = [[r.start_s for r in s.push(batch) if r.kind == "window"] for s in (plain, waiting)]
    assert starts_s[0] == starts_s[1] == list(range(0, 140, 6))


def test_a_microphone_that_leaves_in_a_pause_is_reported_without_a_wait():
    batch = windows(130, [(100, 15, 25)])
    batch.measures["quality"][55:] = 1
    published = [r for r in EventStage(FirstValue()).push(batch) if isinstance(r, Window)]
    assert (published[-1].start_s, published[-1].quality) == (126, "gap")


@given(
    dips=st.lists(
        st.tuples(st.integers(0, 880), st.integers(1, 40), st.integers(-10, 30)), max_size=25
    ),
    nadirs_s=st.lists(st.integers(20, 880), max_size=12),
)
def test_readings_given_in_advance_change_nothing_and_events_never_overlap(dips, nadirs_s):
    batch, readings = windows(900, dips), spo2(906, *nadirs_s)
    live, stream = EventStage(FirstValue()), []
    for step in range(len(batch.measures)):
        for second in range(2 * step + 4 if step else 0, 2 * step + 6):
            live.oximetry.add(second, readings[second])
        stream += live.push(Windows(batch.features[step:][:1], batch.measures[step:][:1]))
    assert stream + live.finish() == records(batch, readings[:904])
    found = [record for record in stream if isinstance(record, Event)]
    assert all(a.start_s + a.duration_s <= b.start_s for a, b in pairwise(found))


def test_the_baseline_holds_through_an_hour_that_is_four_fifths_events():
    batch = windows(3720, [(start_s, 24, 15) for start_s in range(120, 3720, 60)])
    assert Baseline().follow(batch.measures).min() == 0


def test_the_baseline_follows_a_new_posture_but_not_a_dead_sensor():
    posture, dead = (Baseline().follow(windows(600, [(200, 200, db)]).measures) for db in (15, 29))
    assert (posture[125], posture[135]) == (0, -15)
    assert dead.min() == 0
