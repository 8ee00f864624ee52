"""Sound that comes in parts, was joined, or was never finished."""

import struct
import time

import numpy as np
import pytest
import soundfile

from sicrnn.edge.errors import InputError
from sicrnn.edge.recording import open_recording
from support.sound import RATE_HZ, convert, puffs, read_all

SOUND = puffs(12)


@pytest.fixture
def write(tmp_path):
    def write(name, samples=SOUND, **options):
        soundfile.write(tmp_path / name, samples, RATE_HZ, **options)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("names", "missing"),
    [
        (["ZOOM0001.WAV", "ZOOM0003.WAV"], "ZOOM0002.WAV is missing"),
        (["DR_0999.wav", "DR_1000.wav", "DR_1004.wav"], "DR_1001.wav to DR_1003.wav are missing"),
        (["n2-00007.flac", "n2-00009.flac"], "n2-00008.flac is missing"),
        (["part9.wav", "part11.wav"], "part10.wav is missing"),
    ],
)
def test_a_missing_part_is_named_and_spo2_is_not_shifted(write, tmp_path, names, missing):
    paths = [write(name) for name in names]
    (warning,) = open_recording(paths).warnings
    assert missing in warning
    (tmp_path / "o.csv").write_text("time,spo2\n0,97")
    with pytest.raises(InputError, match=missing):
        open_recording(paths, spo2=tmp_path / "o.csv")


@pytest.mark.parametrize("names", [("r2300", "r2315"), ("r0000", "r0005"), ("r235900", "r235912")])
def test_a_time_is_no_part_number(write, names):
    assert not open_recording([write(f"{name}.wav") for name in names]).warnings


def test_time_between_timed_parts_is_a_gap(write):
    _, samples, _ = read_all(write("20260315_000100.WAV"), write("20260314_235900.WAV"))
    assert np.isnan(samples[len(SOUND) : -len(SOUND)]).all()
    assert (len(samples), np.isnan(samples).sum()) == (132 * RATE_HZ, 108 * RATE_HZ)


def test_a_second_lost_after_every_part_does_not_add_up(write):
    paths = [write(f"20260314_23{n:02}{n:02}.wav", np.zeros(60 * RATE_HZ)) for n in range(24)]
    recording = open_recording(paths)
    assert [break_s for break_s, _ in recording.parts if break_s] == [11, 11]
    assert len(recording.warnings) == 1


@pytest.mark.parametrize(("day", "duration_s"), [(28, 3624), (29, 24)])
def test_parts_cross_the_start_of_summer_time(write, monkeypatch, day, duration_s):
    paths = [write(f"202603{day}_{clock}.wav") for clock in ("015948", "030000")]
    try:
        monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        assert open_recording(paths).duration_s == duration_s
    finally:
        monkeypatch.undo()
        time.tzset()


def test_timed_parts_that_do_not_state_their_length(write, tmp_path):
    names = ("20260314_235900.mp3", "20260315_000100.mp3")
    paths = [convert(write("a.wav"), tmp_path / name, "-write_xing", "0") for name in names]
    assert open_recording(paths).duration_s == pytest.approx(132, abs=0.5)


@pytest.mark.parametrize("between", [b"", b"TAG".ljust(128) + b"ID3\4\0\0\0\0\1\0" + bytes(128)])
def test_joined_mp3_files_are_read_to_their_end_without_ffmpeg(write, monkeypatch, between):
    monkeypatch.setenv("PATH", "")
    paths = [write(f"{seconds}.mp3", puffs(seconds, seconds)) for seconds in (12, 3, 20)]
    expected = np.concatenate([read_all(path)[1] for path in paths])
    paths[0].write_bytes(between.join(path.read_bytes() for path in paths))
    recording, samples, _ = read_all(paths[0])
    np.testing.assert_array_equal(samples, expected)
    assert (recording.duration_s, recording.warnings) == (35, [])


@pytest.mark.parametrize("stated", ["11", "10", "01", "00"])
def test_joined_mp3_files_with_and_without_a_length(write, tmp_path, stated):
    source = write("a.wav")
    paths = [convert(source, tmp_path / f"{n}.mp3", "-write_xing", x) for n, x in enumerate(stated)]
    paths[0].write_bytes(b"".join(path.read_bytes() for path in paths))
    assert len(read_all(paths[0])[1]) / RATE_HZ == pytest.approx(24, abs=0.6)


@pytest.mark.parametrize("subtype", ["IMA_ADPCM", "MS_ADPCM"])
@pytest.mark.parametrize("declared", [0, 2560, 0x7FFFFFFF, 0xFFFFFFFF])
def test_unfinished_adpcm_is_read_as_far_as_it_goes(write, monkeypatch, subtype, declared):
    monkeypatch.setenv("PATH", "")
    path = write("a.wav", subtype=subtype)
    expected, data = read_all(path)[1], bytearray(path.read_bytes())
    for place, value in ((4, 0), (data.index(b"fact") + 8, 0), (data.index(b"data") + 4, declared)):
        struct.pack_into("<I", data, place, value)
    path.write_bytes(data[:-100])
    recording, samples, _ = read_all(path)
    assert len(expected) - 600 < len(samples) < len(expected)
    np.testing.assert_array_equal(samples, expected[: len(samples)])
    assert "never finished" in recording.warnings[0]
