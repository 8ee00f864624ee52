import json

import edfio
import numpy as np
import pytest
import soundfile

import sicrnn
from sicrnn.cli.main import main
from sicrnn.train.scoreboard.clips import measure_clips
from sicrnn.train.scoreboard.nights import measure_night, pooled_f1
from sicrnn.train.simulate.airflow import Acoustics, read_airflow


@pytest.fixture
def night(tmp_path):
    """Twelve minutes: awake at first, with an apnea then and two in sleep, and a hypopnea."""
    time_s, seconds = np.arange(720 * 8) / 8, np.arange(720)
    flow = 100 * np.sin(np.pi * time_s / 2)
    events = [(60, 0.03, "Central Apnea"), (240, 0.03, "Obstructive Apnea")]
    events += [(400, 0.03, "Obstructive Apnea"), (560, 0.7, "Hypopnea")]
    for start_s, kept, _ in events:
        flow[start_s * 8 :][: 20 * 8] *= kept
    spo2 = np.interp(seconds, [580, 600, 610], [96, 91, 96]).round()
    spo2[:5] = 127
    annotations = [edfio.EdfAnnotation(start_s, 20, text) for start_s, _, text in events]
    for start_s in range(0, 720, 30):
        stage = "Wake" if start_s < 120 else "N2"
        annotations.append(edfio.EdfAnnotation(start_s, 30, f"Sleep stage {stage}"))
    signals = [edfio.EdfSignal(flow + 40, 8, label="Flow"), edfio.EdfSignal(spo2, 1, label="SpO2")]
    (tmp_path / "airflow").mkdir()
    edfio.Edf(signals, annotations=annotations).write(tmp_path / "airflow" / "one.edf")
    return tmp_path / "airflow" / "one.edf"


@pytest.mark.parametrize("power", [1.3, 2.0])
def test_simulated_sound_follows_the_airflow_and_keeps_the_scoring(night, tmp_path, power):
    out = tmp_path / "night.flac"
    flags = ["--out", out, "--rate", 4000, "--flow-power", power, "--breath-db", 50]
    assert main(["simulate", "--airflow", str(night), *map(str, flags)]) == 0
    sound = soundfile.read(out)[0]
    usual, shallow = (sound[start_s * 4000 :][: 16 * 4000].std() for start_s in (500, 562))
    assert shallow / usual == pytest.approx(0.7**power, rel=0.05)
    rows = out.with_suffix(".csv").read_text().splitlines()
    assert {"560.0,20.0,hypopnea", "0.0,30.0,Sleep stage Wake"} <= set(rows)
    assert {"0,0", "600,91"} <= set(out.with_suffix(".spo2.csv").read_text().splitlines())


def test_events_are_counted_within_sleep_with_and_without_spo2(night, capsys):
    assert main(["scoreboard", str(night.parents[1]), "--json"]) == 0
    (setting,) = json.loads(capsys.readouterr().out)["airflow"]
    counts = [(n["oximeter"], n["scored"], n["found"], n["matched"]) for n in setting["nights"]]
    assert counts == [(False, 3, 2, 2), (True, 3, 3, 3)]
    assert setting["nights"][0]["sleep_h"] == pytest.approx(600 / 3600)
    assert main(["scoreboard", str(night.parents[1])]) == 0
    assert "mean error 6.0/h, F1 0.800" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("label", "duration_s"), [("Sleep stage N2", 30), ("Sleep stage S2", 30), ("NREM2", None)]
)
def test_a_night_that_is_all_sleep_is_staged_as_prepare_would_read_it(tmp_path, label, duration_s):
    flow = edfio.EdfSignal(np.sin(np.arange(90 * 8) / 5), 8, label="Flow")
    stages = [edfio.EdfAnnotation(start_s, duration_s, label) for start_s in (0, 30, 60)]
    edfio.Edf([flow], annotations=stages).write(tmp_path / "a.edf")
    timeline = read_airflow(tmp_path / "a.edf", Acoustics()).timeline
    assert timeline.staged and not timeline.wake


def test_a_file_without_airflow_is_refused_with_its_signals(tmp_path):
    edfio.Edf([edfio.EdfSignal(np.arange(60.0), 1, label="Pulse")]).write(tmp_path / "a.edf")
    with pytest.raises(sicrnn.InputError, match="airflow: Pulse"):
        read_airflow(tmp_path / "a.edf", Acoustics())
    (tmp_path / "b.edf").write_text("not an EDF file" * 30)
    with pytest.raises(sicrnn.InputError, match="not a readable EDF"):
        read_airflow(tmp_path / "b.edf", Acoustics())


def test_the_default_model_on_real_clips(shared_data):
    figures = measure_clips(sicrnn.load_model(), shared_data / "test")
    assert figures["apneas in context"]["flagged"] >= 7
    assert figures["apneas in context"]["counted"] >= 8
    for counts in (value for key, value in figures.items() if key.startswith("breathing")):
        assert counts["flagged"] <= 0.03 * counts["of"]
        assert counts["unscored"] <= 0.1 * counts["of"]
    assert len(figures["1016-apnea-in-context.wav"]["events"]) == 1


@pytest.mark.slow
def test_the_default_model_on_real_nights_airflow(shared_data):
    model, paths = sicrnn.load_model(), sorted((shared_data / "airflow").glob("*.edf"))
    nights = [n for p in paths for n in measure_night(model, p.stem, read_airflow(p, Acoustics()))]
    for oximeter, error_per_h, f1 in ((True, 6, 0.65), (False, 10, 0.55)):
        lab = [night for night in nights if night.staged and night.oximeter == oximeter]
        assert np.mean([night.error_per_h for night in lab]) <= error_per_h
        assert pooled_f1(lab) >= f1
        severe = [night for night in lab if night.scored / night.sleep_h >= 30]
        assert severe and not {night.told_severity for night in severe} & {"normal", "mild"}
    assert [night.told_ahi < 4 for night in nights if not night.staged] == [True, True]
