import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import soxr

import sicrnn
from sicrnn.cli.main import main
from sicrnn.edge.records import NOTICE
from sicrnn.edge.report import text
from sicrnn.train.simulate import generate_night
from support.edf import Channel, oximeter, write_edf

RATE_HZ = 8000


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    path = tmp_path_factory.mktemp("night") / "night.wav"
    generate_night(0.2, 30, seed=1, rate_hz=RATE_HZ).write(path)
    return path


@pytest.fixture
def score(capsys):
    def score(*arguments, status=0):
        assert main(["score", *map(str, arguments)]) == status
        out, err = capsys.readouterr()
        if status:
            assert (out, err.count("\n")) == ("", 1)
            return err
        return json.loads(out) if "--json" in arguments else out

    return score


@pytest.mark.parametrize("batch", [7, 120, 1000])
def test_json_is_what_the_python_api_gives(night, score, monkeypatch, batch):
    monkeypatch.setattr(text, "_BATCH", batch)
    monkeypatch.setattr(text, "_SPOOL_BYTES", 2000)
    printed, expected = score(night, "--json"), sicrnn.score(night).to_dict()
    assert {key: printed[key] for key in expected} == expected
    assert (len(printed["windows"]), printed["warnings"], printed["notice"]) == (120, [], NOTICE)


def test_the_same_sound_gives_the_same_flags(night, score, tmp_path):
    sound = soundfile.read(night, dtype="float32")[0]
    expected = score(night, "--json")["windows"]
    assert {window["apnea"] for window in expected} >= {True, False}
    soundfile.write(tmp_path / "a.flac", np.c_[0 * sound, sound], RATE_HZ)
    write_edf(tmp_path / "a.edf", [Channel("Tracheal", RATE_HZ, sound * 32768)], 720)
    for n, piece in enumerate(np.split(sound, [12345, 3_000_001]), 1):
        soundfile.write(tmp_path / f"part{n}.wav", piece, RATE_HZ, "PCM_24")
    for pattern in ("a.flac", "a.edf", "part*"):
        assert score(*sorted(tmp_path.glob(pattern)), "--json")["windows"] == expected
    soundfile.write(
        tmp_path / "b.wav", soxr.resample(sound, RATE_HZ, 22050) / 2 + 0.2, 22050, "FLOAT"
    )
    found = score(tmp_path / "b.wav", "--json")["windows"]
    assert sum(a["apnea"] != b["apnea"] for a, b in zip(found, expected, strict=True)) <= 2


def test_the_summary_explains_what_is_missing(night, score, tmp_path):
    text = score(night)
    assert "per hour" in text and "not given: under 4 hours" in text and NOTICE in text
    soundfile.write(tmp_path / "zeros.wav", np.zeros(3660 * 2000, "i2"), 2000)
    text = score(tmp_path / "zeros.wav")
    assert "1:01:00 digital silence" in text and "nothing could be scored" in text
    assert "not given: under 10 minutes" in text and "1:00:00  0:00:00       0       -" in text


def test_damage_is_in_every_output(night, score, tmp_path):
    path = tmp_path / "cut.wav"
    path.write_bytes(night.read_bytes()[:1_000_000])
    assert "cut short" in score(path, "--report", tmp_path / "r.html")
    assert "cut short" in score(path, "--json")["warnings"][0]
    assert "cut short" in (tmp_path / "r.html").read_text()
    score(path, "--export", tmp_path / "r.json")
    assert "cut short" in json.loads((tmp_path / "r.json").read_text())["warnings"][0]


def test_spo2_reaches_the_night(night, score, tmp_path):
    values = np.where(np.arange(720) % 120 // 20 == 3, 89, 96)
    path = write_edf(tmp_path / "o.edf", [oximeter(values)], 720)
    assert "lowest 89%, 30.0 desaturations per hour" in score(night, "--spo2", path)


def test_flags_then_variables_then_the_file(night, score, tmp_path, monkeypatch):
    config = tmp_path / "s.toml"
    config.write_text("threshold = 0.3")
    assert score(night, "--config", config, "--json")["threshold"] == 0.3
    monkeypatch.setenv("SICRNN_THRESHOLD", "0.4")
    assert score(night, "--config", config, "--json")["threshold"] == 0.4
    assert score(night, "--threshold", "0.6", "--json")["threshold"] == 0.6
    monkeypatch.setenv("SICRNN_MODEL", "absent.tflite")
    assert "no such model" in score(night, status=2)


def test_exports_replace_earlier_results_but_never_a_recording(night, score, tmp_path):
    outputs = [tmp_path / name for name in ("n.csv", "n.edf", "n.fhir.json")]
    flags = [word for path in outputs for word in ("--export", path)]
    score(night, *flags)
    assert all(path.stat().st_size > 500 for path in outputs)
    for path in outputs:
        path.write_bytes(path.read_bytes() + b"stale")
    score(night, *flags)
    assert not any(path.read_bytes().endswith(b"stale") for path in outputs)
    (tmp_path / "link.html").symlink_to(night)
    other = write_edf(tmp_path / "part1.edf", [Channel("Tracheal", 2000)], 1)
    assert "is an input" in score(night, "--report", tmp_path / "link.html", status=2)
    assert "is an input" in score(night, "--spo2", outputs[0], "--export", outputs[0], status=2)
    assert "not an earlier result" in score(night, "--export", other, status=2)
    assert "not an earlier result" in score(night, "--report", other, status=2)
    assert "cannot be written as" in score(night, "--export", tmp_path / "n.xlsx", status=2)


@pytest.mark.parametrize("samples", [0, 5 * RATE_HZ])
def test_too_short(score, tmp_path, samples):
    soundfile.write(tmp_path / "a.wav", np.zeros(samples), RATE_HZ)
    assert "one window needs 6 s" in score(tmp_path / "a.wav", "--json", status=2)


def test_progress_goes_to_a_terminal_only(night):
    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "sicrnn", "score", night, "--json"]
    shown = subprocess.run(command, stdout=subprocess.PIPE, stderr=terminal, check=True)
    assert b"Scored 0:00:00 of 0:12:00" in os.read(reader, 4096)
    os.close(reader)
    os.close(terminal)
    piped = subprocess.run(command, capture_output=True, check=True)
    assert (piped.stdout, piped.stderr) == (shown.stdout, b"")
