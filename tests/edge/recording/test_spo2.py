from datetime import datetime, timedelta, timezone

import pytest
import soundfile

from sicrnn.edge.errors import InputError
from support.edf import Channel, oximeter, write_edf
from support.sound import RATE_HZ, puffs, read_all

START = datetime.fromisoformat("2024-01-05T23:59:50")
VALUES = [90 + second % 9 for second in range(20)]


@pytest.fixture
def read(tmp_path):
    def read(content, clock=False):
        sound = tmp_path / "sound"
        if clock:
            write_edf(sound, [Channel("Tracheal", 2000), oximeter([60] * 20)], 20, start=START)
        else:
            soundfile.write(sound, puffs(20), RATE_HZ, format="WAV")
        if isinstance(content, str):
            (tmp_path / "spo2.csv").write_text(content)
            content = tmp_path / "spo2.csv"
        recording, _, spo2 = read_all(sound, spo2=content)
        return spo2, recording.warnings

    return read


def table(header, row, seconds=range(20)):
    rows = (row(s, START + timedelta(seconds=s), VALUES[s % 20]) for s in seconds)
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    "text",
    [
        table("time_s,spo2", lambda s, _, v: f"{s},{v}"),
        table("time_s,spo2", lambda s, _, v: f"{s},{v}", range(19, -1, -1)),
        table("Export\nSpO₂ (%);Time (s)", lambda s, _, v: f"{v},0 %;{s},25"),
        table("Elapsed,SaO2", lambda s, _, v: f"0:00:{s:02},{v}"),
    ],
    ids=["plain", "newest first", "spreadsheet", "stopwatch"],
)
def test_elapsed_times(read, text):
    assert read(text) == (dict(enumerate(VALUES)), [])


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: f"{t:%H:%M:%S}",
        lambda t: f"{t:%d/%m/%Y %H:%M:%S}",
        lambda t: f'"{t:%I:%M:%S%p %b %d, %Y}"',
        lambda t: t.isoformat(),
        lambda t: t.astimezone(timezone(-timedelta(hours=3.5))).isoformat(),
        lambda t: str(t.timestamp()),
    ],
)
def test_clock_times_line_up_with_an_edf_across_midnight(read, spell):
    text = table("Time,Oxygen Level,Pulse", lambda _, t, v: f"{spell(t)},{v},60", range(-7, 25))
    assert read(text, clock=True) == (dict(enumerate(VALUES)), [])
    spo2, (warning,) = read(text)
    assert spo2[7] == VALUES[0]
    assert "start together" in warning


def test_a_reading_every_four_seconds_is_held_but_not_across_a_hole(read):
    spo2, _ = read("time,spo2\n0,97\n4,--\n8,255\n12,91\n60,90")
    assert spo2 == dict.fromkeys(range(4), 97) | dict.fromkeys(range(12, 16), 91)


def test_uneven_readings_hold_until_the_next(read):
    """Or a log of changes would lose its calm stretches, and the ODI would read far too high."""
    spo2, _ = read("time,spo2\n0,97\n12,95\n13,93\n14,94\n15,96\n28,97")
    assert list(spo2.values()) == [97] * 12 + [95, 93, 94, 96]


def test_an_oximeters_own_edf(read, tmp_path):
    channels = [Channel("SpO2 status", 1), oximeter(VALUES)]
    path = write_edf(tmp_path / "o.edf", channels, 20, start=START + timedelta(seconds=15))
    assert read(path, clock=True) == (dict(enumerate(VALUES[:5], 15)), [])
    write_edf(path, channels, 20, start=START - timedelta(days=3))
    with pytest.raises(InputError, match=r"runs from 2024-01-02 .* began on 2024-01-05"):
        read(path, clock=True)
    with pytest.raises(InputError, match="no signal labelled SpO2"):
        read(write_edf(path, [Channel("ECG", 100)], 1))


@pytest.mark.parametrize("text", ["time,spo2\n0,0.97\n1,0.96", "time,spo2\n500,97\n501,96"])
def test_no_usable_reading_is_a_warning(read, text):
    spo2, (warning,) = read(text)
    assert not spo2
    assert "has no SpO2" in warning


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("spo2\n97", "no column called time_s"),
        ("time,spo2", "no readings"),
        ("time,spo2\n0,97\n1,high", "line 3: spo2 'high' is not a number"),
        ("time,spo2\n23:05,97", "line 2: time '23:05' must be seconds"),
        ("time,spo2\n46037.999977,97\n46037.999988,96", "line 2: .* seems to count days"),
        ("time,spo2\n0,97\n28800000,97", "must be in seconds"),
    ],
)
def test_unusable_tables(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)
