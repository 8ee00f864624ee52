"""A counter's model file, and a detector that has a counter with it."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sicrnn.edge.arrays import Array
from sicrnn.edge.errors import InputError
from sicrnn.edge.events.counting.spans import SPAN_HOPS, joins
from sicrnn.edge.events.counting.votes import Counter, Counting
from sicrnn.edge.features.frontend import Frontend
from sicrnn.edge.inference import modelfile
from sicrnn.edge.inference.detector import Detector
from sicrnn.edge.inference.runtime import interpreter


class CounterModel:
    """A loaded counter file. One thread at a time may use it."""

    def __init__(self, graph: bytes, description: Mapping[str, Any]) -> None:
        self.description = description
        self.name = f"{description['name']}-{hashlib.sha256(graph).hexdigest()[:8]}"
        self.frontend = Frontend(**description["frontend"])
        self.counting = Counting(**description["counting"])
        if not joins(self.frontend, self.counting.columns):
            raise ValueError("its front end's windows cannot be joined")
        self._interpreter = interpreter(graph)
        inputs = self._interpreter.get_input_details()
        indices = {tuple(tensor["shape"]): tensor["index"] for tensor in inputs}
        self._sound = indices[1, SPAN_HOPS * self.counting.columns, self.frontend.bands, 1]
        self._side = indices[self.counting.steps, 3]
        self._output = self._interpreter.get_output_details()[0]["index"]

    def outputs(self, sound: Array, side: Array) -> Array:
        """As `Counter.outputs`."""
        run, outputs = self._interpreter, np.zeros(side.shape[:2], np.float32)
        for position in range(len(sound)):
            run.set_tensor(self._sound, sound[position, None, :, :, None])
            run.set_tensor(self._side, side[position])
            run.invoke()
            outputs[position] = run.get_tensor(self._output)[:, 0]
        return outputs

    def probe(self) -> Array:
        """The outputs for breaths around a pause. Files record them: never change this input."""
        columns = self.counting.columns
        hop = np.arange(SPAN_HOPS * columns) // columns
        level_db = 2 + 25 * (hop % 2) * ((hop < 10) | (hop > 20))
        sound = np.tile(level_db[None, :, None], self.frontend.bands).astype(np.float32)
        answers: Array = self.outputs(sound, np.zeros((1, self.counting.steps, 3), np.float32))[0]
        return answers

    def self_test(self) -> None:
        """Check that this runtime gives the answers that were recorded at export."""
        if not np.allclose(self.probe(), self.description["known_answers"], atol=0.01):
            raise InputError(f"counter {self.name} computes wrong answers; reinstall the runtime")


def load_counter(counter: str | Path) -> CounterModel:
    """Load and test a bundled counter by name, or a .tflite file that `sicrnn export` wrote."""
    path = modelfile.locate(counter, modelfile.BUNDLED_COUNTERS)
    graph, description = modelfile.unpack(path)
    if description.get("kind") != "counter":
        raise InputError(f"{path}: a {description.get('kind')} model cannot count events")
    try:
        model = CounterModel(graph, description)
        model.self_test()
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path}: cannot be used: {error}") from error
    return model


class DetectorWithCounter:
    """A `Detector` whose events come from a counter.

    It bears both names, so payloads tell how events were found, and a restart with another counter
    never adds to the same night.
    """

    def __init__(self, detector: Detector, counter: Counter) -> None:
        self._detector, self.counter = detector, counter
        self.name = f"{detector.name}+{counter.name}"
        self.threshold = detector.threshold
        bands = max(detector.frontend.bands, counter.frontend.bands)
        self.frontend = replace(detector.frontend, bands=bands)
        if not self.frontend.feeds(counter.frontend):
            raise InputError(
                f"counter {counter.name} cannot run beside model {detector.name}: their front "
                "ends differ in more than the number of bands; choose another counter or model"
            )

    def scores(self, features: Array) -> Array:
        """The detector's own."""
        return self._detector.scores(features[..., : self._detector.frontend.bands])


def with_counter(detector: Detector, counter: str | Path | Counter | None) -> Detector:
    """The detector with this counter, or as it is for None."""
    if counter is None:
        return detector
    return DetectorWithCounter(
        detector, load_counter(counter) if isinstance(counter, str | Path) else counter
    )
