"""The model file format, and the bundled models on plain and on real sound."""

import os
import subprocess
import sys

import numpy as np
import pytest
import soundfile

import sicrnn
from sicrnn.edge.inference import modelfile, operations
from sicrnn.edge.inference.detector import Model
from sicrnn.train.simulate import generate_night
from support.signals import breathing, hiss, hum, scored

NAMES = ["mel12", "mel8"]


@pytest.fixture(scope="module")
def mel12():
    return sicrnn.load_model()


@pytest.fixture
def parts():
    return modelfile.unpack(modelfile.locate("mel12"))


@pytest.mark.parametrize("name", NAMES)
def test_bundled_models_are_small_int8_and_describe_themselves(name):
    path = modelfile.locate(name)
    int8_graph, description = modelfile.unpack(path)
    layers = operations.layers(int8_graph)
    assert path.stat().st_size <= 500_000
    assert all(layer.integer and layer.delegated for layer in layers)
    assert description["operations"] == operations.totals(layers)
    assert description["frontend"]["bands"] == int(name[3:])
    assert description["parity"]["agreement"] >= 0.99
    assert description["provenance"]["training_data"]["people"] > 10


@pytest.mark.parametrize("runtime", ["ai_edge_litert", "tflite_runtime"])
def test_both_runtimes_give_the_known_answers_and_agree(runtime, tmp_path, mel12):
    generate_night(2, 40, seed=1).write(tmp_path / "night.wav")
    program = f"""
import sys, sicrnn
for name in {NAMES}:
    sicrnn.load_model(name).self_test()
print(*(w.score for w in sicrnn.score(sys.argv[1]).windows))
assert [m for m in ("ai_edge_litert", "tflite_runtime") if m in sys.modules] == ["{runtime}"]
"""
    done = subprocess.run(
        [sys.executable, "-c", program, tmp_path / "night.wav"],
        env=os.environ | {"SICRNN_RUNTIME": runtime},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    expected = np.array([w.score for w in sicrnn.score(tmp_path / "night.wav").windows])
    found = np.array(done.stdout.split(), float)
    assert expected.min() < 0.1 and expected.max() > 0.7
    # The runtimes round differently, which can tip a window that lies at the threshold.
    assert np.abs(found - expected).mean() < 0.01
    assert np.abs(found - expected).max() < 0.1
    assert np.mean((found >= 0.5) == (expected >= 0.5)) >= 0.99


def test_the_self_test_notices_wrong_answers(parts):
    int8_graph, description = parts
    wrong = [answer + 3 for answer in description["known_answers"]]
    with pytest.raises(sicrnn.InputError, match="reinstall"):
        Model(int8_graph, description | {"known_answers": wrong}).self_test()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda content: b"", "not a .tflite"),
        (lambda content: b"PK\x03\x04 a checkpoint", "not a .tflite"),
        (lambda content: content[: len(content) // 2], "cut short"),
        (lambda content: content[:5000] + bytes([content[5000] ^ 1]) + content[5001:], "checksum"),
        (lambda content: content[:-300] + bytes(100) + content[-200:], "damaged"),
    ],
)
def test_a_damaged_model_is_refused(tmp_path, damage, cause):
    path = tmp_path / "m.tflite"
    path.write_bytes(damage(modelfile.locate("mel12").read_bytes()))
    with pytest.raises(sicrnn.InputError, match=rf"m\.tflite.*{cause}"):
        sicrnn.load_model(path)


def test_a_foreign_mismatched_or_newer_model_is_refused(tmp_path, parts, monkeypatch):
    int8_graph, description = parts
    eight_bands = description | {"frontend": description["frontend"] | {"bands": 8}}
    files = {
        "not made by": int8_graph,
        "shape": modelfile.pack(int8_graph, eight_bands),
    }
    with monkeypatch.context() as patch:
        patch.setattr(modelfile, "FORMAT_VERSION", 99)
        files["newer sicrnn"] = modelfile.pack(int8_graph, description)
    for cause, content in files.items():
        (tmp_path / "m.tflite").write_bytes(content)
        with pytest.raises(sicrnn.InputError, match=cause):
            sicrnn.load_model(tmp_path / "m.tflite")
    with pytest.raises(sicrnn.InputError, match="bundled: mel12, mel8"):
        sicrnn.load_model("mel13")


@pytest.mark.parametrize("name", NAMES)
def test_a_ten_second_apnea_is_found_under_loud_hum(name):
    sound = breathing(60, [(25, 10, 0)]) + hum(60, 60)
    (event,) = scored(sound, sicrnn.load_model(name)).events
    assert event.start_s == pytest.approx(25, abs=3)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", ["hiss", "hum", "crackle", "rumble"])
def test_noise_is_never_valid_time(name, kind):
    noise = hiss(900, 0.003)
    if kind == "hum":
        noise += hum(900)
    if kind == "crackle":
        noise += hiss(900, 0.2, seed=3) * (np.random.default_rng(4).random(len(noise)) < 0.005)
    if kind == "rumble":
        noise = np.cumsum(noise) * 0.02
    night = scored(noise, sicrnn.load_model(name)).night
    assert (night.event_count, night.valid_s) == (0, 0)


def test_thirty_decibels_of_gain_change_under_one_flag_in_a_hundred(mel12):
    sound = np.concatenate([block.samples for block in generate_night(0.5, 40, seed=2).blocks()])
    sound *= 0.03 / np.abs(sound).max()
    flags = [[w.apnea for w in scored(sound * g, mel12).windows] for g in (1, 31.6, 1 / 31.6)]
    assert True in flags[0]
    assert all(np.mean(np.not_equal(flags[0], other)) < 0.01 for other in flags[1:])


def test_a_real_apnea_is_exactly_one_event(shared_data):
    (event,) = sicrnn.score(shared_data / "test" / "1016-apnea-in-context.wav").events
    assert event.start_s == pytest.approx(10, abs=3)
    assert event.start_s + event.duration_s == pytest.approx(24.5, abs=3)


def test_real_quiet_breathing_under_hum_is_scored_and_not_flagged(shared_data):
    result = sicrnn.score(shared_data / "test" / "regular-breathing.flac")
    assert [window.apnea for window in result.windows] == [False] * 4


def test_the_api_scores_a_file_and_a_stream_alike(tmp_path, mel12):
    sound = breathing(60, [(25, 15, 0)])
    soundfile.write(tmp_path / "a.wav", sound, 4000, "FLOAT")
    pipeline = sicrnn.Pipeline(mel12, 4000)
    streamed = sicrnn.Result.collect(pipeline.push(sound) + pipeline.finish())
    assert sicrnn.score(tmp_path / "a.wav") == streamed
    assert all(getattr(sicrnn, name) for name in sicrnn.__all__)


@pytest.mark.parametrize("late_s", [0, 0.25, 0.5, 0.75, 1.0, 1.5])
def test_a_real_apnea_in_a_loop_gives_one_event_each_time(shared_data, late_s):
    clip, rate_hz = soundfile.read(shared_data / "test" / "1016-apnea-in-context.wav")
    pipeline = sicrnn.Pipeline(sicrnn.load_model(), rate_hz)
    records = pipeline.push(np.tile(clip, 12)[round(late_s * rate_hz) :]) + pipeline.finish()
    assert [event.type for event in sicrnn.Result.collect(records).events] == ["apnea"] * 12
