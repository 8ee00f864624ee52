"""Scores whole recordings."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from sicrnn.edge.errors import InputError
from sicrnn.edge.events.counting.model import with_counter
from sicrnn.edge.events.counting.votes import Counter
from sicrnn.edge.events.sleep import with_sleep
from sicrnn.edge.inference.detector import Detector, load_model
from sicrnn.edge.inference.modelfile import DEFAULT_MODEL
from sicrnn.edge.pipeline import Pipeline
from sicrnn.edge.recording import Block, Recording, open_recording
from sicrnn.edge.records import WINDOW_S, Record, Result


class _FilePipeline(Pipeline):
    """Nobody waits on a file's records, and the event stage costs far less in large batches."""

    _BATCH_WINDOWS = 256


def feed(pipeline: Pipeline, block: Block) -> list[Record]:
    """Pass one block of a recording to a pipeline."""
    pulses = dict(block.pulse)
    for time_s, percent in block.spo2:
        pipeline.spo2(time_s, percent, pulses.get(time_s))
    records = pipeline.gap(block.gap_s) if block.gap_s else []
    return records + pipeline.push(block.samples)


def stream(
    recording: Recording, model: Detector, threshold: float | None = None
) -> Iterator[Record]:
    """Every record of a recording, in the order in which a device would publish them."""
    pipeline = _FilePipeline(model, recording.rate_hz, threshold=threshold)
    # Once it has freed a piece this large, glibc keeps each block's memory for the next block.
    np.empty(8 << 20, np.uint8)
    for block in recording.blocks():
        yield from feed(pipeline, block)
    if pipeline.time_s < WINDOW_S:
        raise InputError(
            f"{recording.paths[0]}: {pipeline.time_s:.2f} s long; one window needs {WINDOW_S} s"
        )
    yield from pipeline.finish()


def score(
    files: str | Path | Sequence[str | Path],
    *,
    model: str | Path | Detector = DEFAULT_MODEL,
    channel: str | int | None = None,
    spo2: str | Path | None = None,
    threshold: float | None = None,
    event_counter: str | Path | Counter | None = None,
    sleep_model: str | Path | None = None,
    start: str | datetime | None = None,
) -> Result:
    """Score one recording.

    Damage that could be read past is logged as a warning on the `sicrnn` logger.

    Args:
        files: The recording's path, or the paths of its consecutive parts.
        model: A bundled model's name, a .tflite file, or what `load_model` returned.
        channel: The tracheal channel: its label, "left", "right", or its number from 1.
        spo2: An oximeter's export. It replaces any SpO2 in the recording.
        threshold: Flag a window at this score, between 0 and 1. None uses the model's own.
        event_counter: A bundled counter's name, such as "rsn-light", or a file. It finds the
            events in place of the default decoder.
        sleep_model: A sleep model's .tflite file. It adds events per hour of sleep to each hour
            and to the night.
        start: When the sound began, such as "2026-03-14T23:59:30", where its file does not say or
            is wrong. The oximeter's times are placed by it.

    Returns:
        Every window, event and hour, and the night.

    Raises:
        InputError: A file or an argument cannot be used, or the recording is under 6 s long.

    Example:
        >>> result = sicrnn.score("night.wav", model="mel12")
        >>> result.night.duration_s
        30.0
        >>> [window.start_s for window in result.windows]
        [0.0, 6.0, 12.0, 18.0, 24.0]
    """
    paths = [files] if isinstance(files, str | os.PathLike) else files
    recording = open_recording(paths, channel=channel, spo2=spo2, start=start, keep_int16=True)
    detector = load_model(model) if isinstance(model, str | os.PathLike) else model
    detector = with_sleep(with_counter(detector, event_counter), sleep_model)
    return Result.collect(stream(recording, detector, threshold))
