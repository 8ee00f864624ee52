"""Sound in, records out. Files and the live microphone both go through this."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from sicrnn.edge.errors import InputError
from sicrnn.edge.events.counting.model import with_counter
from sicrnn.edge.events.counting.votes import Counter
from sicrnn.edge.events.sleep import with_sleep
from sicrnn.edge.events.stage import EventStage
from sicrnn.edge.features.analyzer import Analyzer, Windows, joined
from sicrnn.edge.inference.detector import Detector
from sicrnn.edge.records import Quality, Record


class Pipeline:
    """Scores one recording or session as it arrives, in constant memory.

    Each call returns the records that it completes, which do not depend on how the sound was
    chunked.

    Args:
        model: What `load_model` returned.
        rate_hz: The sample rate of the sound.
        threshold: Flag a window at this score, between 0 and 1. None uses the model's own.
        history: The records of an interrupted session. Scoring goes on from the end of its last
            window, and its hours and night are counted whole.
        event_counter: A bundled counter's name, such as "rsn-light", or a file. It finds the
            events in place of the default decoder.
        cautions: Words to add to the night's cautions, such as "replay".
        sleep_model: A sleep model's .tflite file. It adds events per hour of sleep to each hour
            and to the night.

    Raises:
        InputError: The rate, the threshold, the counter or the sleep model cannot be used.

    Example:
        >>> import soundfile
        >>> with soundfile.SoundFile("night.wav") as file:
        ...     pipeline = sicrnn.Pipeline(sicrnn.load_model(), file.samplerate)
        ...     records = [r for block in file.blocks(4096) for r in pipeline.push(block)]
        >>> sicrnn.Result.collect(records + pipeline.finish()).night.duration_s
        30.0
    """

    # The event stage waits for this many windows. A live monitor cannot wait.
    _BATCH_WINDOWS = 1

    def __init__(
        self,
        model: Detector,
        rate_hz: float,
        *,
        threshold: float | None = None,
        history: Iterable[Record] = (),
        event_counter: str | Path | Counter | None = None,
        cautions: Iterable[str] = (),
        sleep_model: str | Path | None = None,
    ) -> None:
        model = with_sleep(with_counter(model, event_counter), sleep_model)
        self._analyzer = Analyzer(model.frontend, rate_hz)
        self._stage = EventStage(model, threshold, history, cautions)
        self._waiting: list[Windows] = []
        self._finished = False

    @property
    def time_s(self) -> float:
        """Where the next sample falls, in seconds from the start of the session.

        Example:
            >>> pipeline = sicrnn.Pipeline(sicrnn.load_model(), 16_000)
            >>> records = pipeline.push([0.0] * 8000)
            >>> pipeline.time_s
            0.5
        """
        return self._stage.start_s + self._analyzer.elapsed_s

    @property
    def signal(self) -> Quality | None:
        """The quality of the latest sound, or None before the first window.

        Example:
            >>> pipeline = sicrnn.Pipeline(sicrnn.load_model(), 16_000)
            >>> records = pipeline.gap(12)
            >>> pipeline.signal
            'gap'
        """
        return self._stage.signal

    @property
    def pause_s(self) -> float | None:
        """Seconds since breath was last heard: 0 while it is, and None when that is unknown.

        It does not wait for the windows of a pause, which are held back. It is not an alarm.

        Example:
            >>> pipeline = sicrnn.Pipeline(sicrnn.load_model(), 16_000)
            >>> records = pipeline.gap(12)
            >>> pipeline.pause_s is None
            True
        """
        return self._stage.pause.pause_s

    def push(self, samples: ArrayLike) -> list[Record]:
        """Add sound.

        Args:
            samples: Any number of mono samples: floats with full scale at 1, int16 or int32.

        Returns:
            The records that this sound completes, often none.

        Raises:
            InputError: The samples are not one channel, or are of another type.
            RuntimeError: The pipeline has finished.

        Example:
            >>> pipeline = sicrnn.Pipeline(sicrnn.load_model(), 16_000)
            >>> pipeline.push([0.0] * 16_000)  # a window needs 6 s
            []
        """
        array = np.asarray(samples)
        if array.ndim != 1:
            raise InputError(f"samples must be one channel, not an array of shape {array.shape}")
        if array.dtype == np.int16:
            return self._score(self._analyzer.push(np.ascontiguousarray(array)))
        if array.dtype == np.int32:
            array = array.astype(np.float32) / np.float32(-np.iinfo(array.dtype).min)
        elif array.dtype.kind != "f":
            raise InputError(f"samples must be floats, int16 or int32, not {array.dtype}")
        return self._score(self._analyzer.push(np.ascontiguousarray(array, np.float32)))

    def gap(self, duration_s: float) -> list[Record]:
        """Mark time that passed without sound. Windows that touch it are unscored.

        Args:
            duration_s: How many seconds were missed.

        Returns:
            The records that this time completes.

        Raises:
            InputError: The duration is negative or not finite.
            RuntimeError: The pipeline has finished.

        Example:
            >>> pipeline = sicrnn.Pipeline(sicrnn.load_model(), 16_000)
            >>> records = pipeline.gap(12) + pipeline.finish()
            >>> [record.quality for record in records if record.kind == "window"]
            ['gap', 'gap']
        """
        if not 0 <= duration_s < float("inf"):
            raise InputError(f"a gap cannot last {duration_s} s")
        return self._score(self._analyzer.gap(duration_s, skip=True))

    def spo2(self, time_s: float, percent: float | None, pulse: float | None = None) -> None:
        """Add an oximeter reading, one a second, no later than the sound of that second.

        Args:
            time_s: When it was read, in seconds from the start of the session.
            percent: The SpO2. None, and values outside 50 to 100, are ignored.
            pulse: Beats a minute. None, and values outside 20 to 250, are ignored.

        Example:
            >>> pipeline = sicrnn.Pipeline(sicrnn.load_model(), 16_000)
            >>> for second in range(6):
            ...     pipeline.spo2(second, 96)
            >>> records = pipeline.push([0.0] * 6 * 16_000) + pipeline.finish()
            >>> records[0].spo2
            96.0
        """
        self._stage.oximetry.add(time_s, percent, pulse)

    def finish(self) -> list[Record]:
        """End the recording.

        Returns:
            The remaining records. The last one is the `Night`.

        Raises:
            RuntimeError: The pipeline has already finished.

        Example:
            >>> pipeline = sicrnn.Pipeline(sicrnn.load_model(), 16_000)
            >>> records = pipeline.gap(12) + pipeline.finish()
            >>> records[-1].kind
            'night'
        """
        records = self._score(self._analyzer.finish()) + self._flush() + self._stage.finish()
        self._finished = True
        return records

    def _score(self, batches: Iterable[Windows]) -> list[Record]:
        if self._finished:
            raise RuntimeError("this pipeline has finished; make a new one")
        records: list[Record] = []
        for windows in batches:
            self._waiting.append(windows)
            if sum(len(batch.measures) for batch in self._waiting) >= self._BATCH_WINDOWS:
                records += self._flush()
        return records

    def _flush(self) -> list[Record]:
        waiting, self._waiting = self._waiting, []
        return self._stage.push(joined(waiting)) if waiting else []
