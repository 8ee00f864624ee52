"""The sleep-wake recipe, on generated nights in which wake is plainly different."""

import json

import numpy as np
import pytest
import soundfile

import sicrnn
from sicrnn.cli.main import main
from sicrnn.edge.features.frontend import LIGHT
from sicrnn.edge.recording import Block
from sicrnn.train.data.store import NightInfo, Store
from sicrnn.train.data.timeline import Timeline
from sicrnn.train.data.wake import WakeRule
from sicrnn.train.networks.checkpoint import load_checkpoint
from support.monitor import RATE_HZ, breathing, by_seq, command
from support.mosquitto import Collector, Mosquitto

TINY = ("--epochs", 1, "--steps", 40, "--batch", 16, "--widths", "4,4,4,4", "--hidden", 4)


def run(*arguments):
    return main([str(argument) for argument in arguments])


def sound(awake_s, asleep_s, start_s=0, pauses=()):
    """The waking sleeper hums."""
    samples = breathing(start_s, awake_s + asleep_s, pauses=pauses)
    times = np.arange(awake_s * RATE_HZ) / RATE_HZ
    samples[: len(times)] += 0.3 * np.sin(2 * np.pi * 400 * times) * np.sin(np.pi * times / 2) ** 4
    return samples


def store_of(folder, staged):
    store = Store.create(folder, LIGHT)
    for number, split in enumerate(("train", "train", "validation")):
        timeline = Timeline(180, wake=((0, 90),) if staged[number] else ())
        info = NightInfo(f"night-{number}", f"person-{number}", split, "generated", timeline)
        store.write(info, RATE_HZ, [Block(sound(90, 90, 3 * number))])
    return folder


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sleep")
    store = store_of(folder / "store", (True, False, True))
    flags = ("--preset", "sleep-wake", "--learning-rate", 0.03, *TINY)
    assert run("train", "--data", store, "--out", folder / "run", *flags) == 0
    return folder


def test_windows_across_a_change_of_stage_and_unstaged_nights_are_left_out():
    starts_s = np.arange(0, 20, 2)
    labels = WakeRule().apply(Timeline(30, wake=((0, 4), (4, 10))), starts_s)
    assert labels.tolist() == [1, 1, 1, -1, -1, 0, 0, 0, 0, 0]
    assert set(WakeRule().apply(Timeline(30), starts_s)) == {-1}
    partly = Timeline(30, wake=((0, 6),), stages=((0, 6, "wake"), (14, 22, "n2")))
    assert WakeRule().apply(partly, starts_s).tolist() == [1, *[-1] * 6, 0, 0, -1]


def test_where_a_table_marks_only_wake_the_rest_is_sleep():
    marked = Timeline(20, wake=((0, 8),), stages=((0, 8, "wake"),))
    assert WakeRule().apply(marked, np.arange(0, 16, 2)).tolist() == [1, 1, -1, -1, 0, 0, 0, 0]


def test_it_learns_wake_from_the_staged_nights_alone(trained):
    provenance = load_checkpoint(trained / "run").provenance
    assert provenance["validation_wake"]["f1"] > 0.9
    assert provenance["training_data"]["windows"] < 90


def test_a_store_without_stages_is_refused(tmp_path, capsys):
    store = store_of(tmp_path / "store", (False, False, True))
    assert run("train", "--data", store, "--out", tmp_path / "run", "--recipe", "sleep-wake") == 2
    assert "train split has no night with sleep stages" in capsys.readouterr().err


def test_it_is_never_taken_for_an_apnea_model(trained, capsys):
    assert run("evaluate", trained / "run", "--data", trained / "store", "--split", "train") == 2
    assert "finds no apneas" in capsys.readouterr().err


@pytest.mark.slow
def test_the_exported_model_gives_events_per_hour_of_sleep(trained, tmp_path, capsys):
    model, night = tmp_path / "sleep.tflite", tmp_path / "night.wav"
    assert run("export", trained / "run", "--out", model) == 0
    soundfile.write(night, sound(600, 900, pauses=[(900, 924), (1200, 1224)]), RATE_HZ)
    plain = sicrnn.score(night).night
    found = sicrnn.score(night, sleep_model=model).night
    assert (found.ahi, found.basis) == (plain.ahi, plain.basis)
    assert found.sleep_s == pytest.approx(900, abs=60)
    assert (found.sleep_event_count, found.sleep_ahi) == (2, pytest.approx(8, abs=0.6))
    counted = sicrnn.score(night, sleep_model=model, event_counter="rsn-light").night
    assert counted.sleep_s == found.sleep_s

    capsys.readouterr()
    assert run("score", night, "--sleep-model", model) == 0
    assert "per hour of sleep" in capsys.readouterr().out
    assert run("score", night, "--sleep-model", model, "--json") == 0
    assert json.loads(capsys.readouterr().out)["night"]["sleep_ahi"] == found.sleep_ahi
    assert run("score", night, "--model", model) == 2
    with Mosquitto(tmp_path) as broker, Collector(broker, "#") as seen:
        flags = ("--input", night, "--sleep-model", model)
        assert run(*command("run", broker.url, tmp_path / "state", *flags)) == 0
        seen.wait(lambda: seen.payloads("night"))
    assert by_seq(seen.messages)[-1]["sleep_ahi"] == found.sleep_ahi
