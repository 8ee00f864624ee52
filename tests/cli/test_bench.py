"""What `bench` counts and says. How fast anything is belongs to the benchmarks."""

import json
from dataclasses import replace

import pytest

from sicrnn.cli import bench
from sicrnn.cli.main import main
from sicrnn.edge.errors import InputError
from sicrnn.export import compare
from sicrnn.firmware_bridge.bench import text
from sicrnn.firmware_bridge.bench.process import command_cost
from sicrnn.firmware_bridge.bench.sustained import sustain
from sicrnn.firmware_bridge.bench.verdict import verdict
from sicrnn.firmware_bridge.boards import load_board
from sicrnn.train.networks.architecture import Architecture
from sicrnn.train.networks.crnn import CRNN
from sicrnn.train.presets import PRESETS

QUICK = ["bench", "--windows", "5", "--rate", "16000", "--json"]


@pytest.fixture(autouse=True)
def short_delay_run(monkeypatch):
    monkeypatch.setattr(bench, "DELAY_SOUND_S", 60)


def reported(capsys, *flags):
    assert main([*QUICK, *flags]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_report_counts_the_graph_and_times_every_stage(capsys, tmp_path):
    html = tmp_path / "board.html"
    report = reported(capsys, "--board", "pi-zero2w", "--sustain", "0.1", "--html", str(html))
    assert [model["name"].split("-")[0] for model in report["models"]] == ["mel12", "mel8"]
    assert {"python", "numpy", "ai-edge-litert"} <= set(report["versions"])
    paper = report["paper_convolution_multiply_adds"]
    assert paper == pytest.approx({"paper8": 0.04e9, "paper12": 0.33e9}, abs=0.01e9)

    model = report["models"][0]
    shape = Architecture.from_dict(model["architecture"])
    weights = sum(p.numel() for p in CRNN(shape, PRESETS["mel12"].frontend).parameters())
    # The graph leaves out batch norm, and the weights that only meet padding or a zero state.
    assert 0.8 * weights < model["parameters"] < weights
    # The first convolution is two strips, each of 6 bands that read 7 bands of 3 frames.
    strips = [layer for layer in model["layers"] if layer["multiply_adds"]][:2]
    assert [strip["multiply_adds"] for strip in strips] == [94 * 6 * 7 * 3 * shape.widths[0]] * 2
    assert model["flops"] == sum(layer["flops"] for layer in model["layers"])
    assert model["flops"] > 2 * model["multiply_adds"] > 2 * model["convolution_multiply_adds"]
    stages = ["quality", "resample", "fft", "mel", "network", "events", "whole"]
    assert list(model["latency_ms"]) == stages
    assert all(0 < ms["p50"] <= ms["p95"] <= ms["p99"] for ms in model["latency_ms"].values())
    assert min(model[key] for key in ("start_up_s", "peak_memory_mb", "real_time_factor")) > 0

    words = text.describe(report)
    assert words.endswith(report["models"][1]["verdict"]) and "not known to be a" in words
    assert text.describe(report, every_layer=True).count("FULLY_CONNECTED") > 20
    assert strips[0]["time_us"] is not None and "Window with breath" in words
    assert "outside XNNPACK" not in words
    model["layers"][0]["delegated"] = False
    assert "1 outside XNNPACK" in text.describe(report)
    page = html.read_text("utf-8")
    assert all(part in page for part in (model["name"], "CONV_2D", "<polyline", "with oximeter"))


def test_the_comparison_times_every_recipe(capsys, monkeypatch):
    small = replace(PRESETS["paper12"], architecture=Architecture.uniform(12, [4] * 6, (3, 3), 4))
    monkeypatch.setattr(compare, "PRESETS", {"paper12": small})
    monkeypatch.setattr(bench, "COMPARED_HOURS", 0.01)
    report = reported(capsys, "mel8", "--compare")
    rows = report["comparison"]["paper12"]
    assert [row["recipe"] for row in rows] == list(compare.RECIPES)
    for row in rows:
        assert row["times_cheaper"] == pytest.approx(rows[0]["total_ms"] / row["total_ms"], 0.02)
    whole = report["comparison"]["score"]
    assert whole["reference_cpu_s"] == pytest.approx(6 * rows[0]["total_ms"] / 1000, abs=0.006)
    assert "librosa + ONNX Runtime" in text.describe(report) and "torch" in report["versions"]


@pytest.mark.parametrize(
    ("p99", "peak_mb", "fault"),
    [(50, 100, None), (101, 100, "too slow"), (50, 151, "too much memory")],
)
def test_the_verdict_follows_the_budget(p99, peak_mb, fault):
    figures = {"name": "m", "latency_ms": {"whole": {"p99": p99}}, "peak_memory_mb": peak_mb}
    fits, words = verdict(figures, load_board("pi4"), on_board=True)
    assert fits == (fault is None) and (fault or "is within") in words and "not known" not in words
    assert verdict(figures, None, on_board=False)[0]


def test_a_board_that_heats_up_during_the_run_misses_its_budget(tmp_path):
    thermal = tmp_path / "sys/class/thermal/thermal_zone0/temp"
    throttled = tmp_path / "sys/devices/platform/soc/soc:firmware/get_throttled"
    for path, content in ((thermal, "50000"), (throttled, "0")):
        path.parent.mkdir(parents=True)
        path.write_text(content)

    def heat(_):
        thermal.write_text("83000")
        throttled.write_text("40004")

    run = sustain(lambda: None, 0.01, heat, tmp_path)
    states = [(reading["temperature_c"], reading["throttled"]) for reading in run["readings"]]
    assert (states[0], states[-1]) == ((50, False), (83, True))
    figures = {"name": "m", "latency_ms": {"whole": {"p99": 1}}, "peak_memory_mb": 60}
    fits, words = verdict(figures | {"sustained": run}, load_board("pi4"), on_board=True)
    assert not fits and "slowed by heat" in words and "reached 80 C" in words


def test_a_failed_process_is_no_measurement(tmp_path):
    with pytest.raises(InputError, match=r"missing\.wav"):
        command_cost(["score", tmp_path / "missing.wav"])


@pytest.mark.parametrize(
    "flags", ["--windows 0", "--sustain nan", "--rate 100", "--board pi9", "--model mel13"]
)
def test_bad_options_are_named(flags, capsys):
    assert main(["bench", *flags.split()]) == 2
    assert flags.split()[1] in capsys.readouterr().err
