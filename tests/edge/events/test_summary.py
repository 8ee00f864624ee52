import pytest

from sicrnn.edge.events.summary import Tally
from sicrnn.edge.records import Event, Window


def night_of(valid_s, events):
    tally = Tally()
    for start_s in range(0, valid_s, 6):
        tally.add(Window(start_s, False, 0.0, "ok", 96.0))
    tally.add(Window(valid_s, None, None, "silence"))
    for _ in range(events):
        tally.add(Event(0, 10))
        tally.add_desaturation(0)
    return tally.night()


@pytest.mark.parametrize(
    ("events", "severity"),
    [(0, "normal"), (19, "normal"), (20, "mild"), (59, "mild"), (60, "moderate"), (120, "severe")],
)
def test_severity_bands_over_four_hours(events, severity):
    night = night_of(14400, events)
    assert (night.ahi, night.severity) == (events / 4, severity)


def test_too_little_signal_gives_no_number():
    assert night_of(14394, 200).severity is None
    assert night_of(594, 0).ahi is None
    assert night_of(600, 1).ahi == 6


def test_the_limits_of_the_oxygen_figures():
    tally = Tally()
    for n in range(100):
        spo2, falls = {0: (89.9, (3.9,)), 1: (90.0, (4.0,))}.get(n, (96.0, ()))
        tally.add(Window(6 * n, False, 0.0, "ok", spo2, desaturations=falls))
    night = tally.night()
    assert (night.odi, night.odi4, night.spo2_under_90_s) == (12, 6, 6)
