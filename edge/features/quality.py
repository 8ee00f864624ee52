"""Faults that show in the raw samples, before resampling blurs them."""

from __future__ import annotations

from typing import get_args

import numpy as np

from sicrnn.edge.arrays import Array
from sicrnn.edge.features.frontend import overlapping
from sicrnn.edge.records import HOP_S, WINDOW_S, Quality
from sicrnn.edge.samples import floats

# Prepared data stores positions in this tuple: only append to `Quality`.
QUALITIES: tuple[Quality, ...] = get_args(Quality)

SLICES_PER_S = 16
SLICES_PER_HOP = HOP_S * SLICES_PER_S
SLICES_PER_WINDOW = WINDOW_S * SLICES_PER_S
# A live sensor never holds one value for long; this many slices of it would pass for a noise floor.
DROPOUT_SLICES = 3
FULL_SCALE = 0.98
# Loud snores clip and are still plainly breathing. Past this share of samples the pauses are gone.
CLIPPED_UNUSABLE = 0.3
# Past this share, clipping may be what flattened the window, so a flag cannot be trusted.
CLIPPED_SUSPECT = 0.02
# Static is loud white noise without a break. White noise changes sign at every other sample; hum,
# rumble and breath, however loud, do so far less often. Quieter hiss is left to `sensor_gate`.
STATIC_SWING = 0.5
STATIC_CROSSING_SHARE = 0.4
# Crackle is static too: spikes that dwarf the sound around them, in slice after slice. Breath
# swings over about ten times its usual distance from the middle. Tiny spikes may be mere rounding.
SPIKE_RATIO = 30
SPIKE_SWING = 0.002
CRACKLE_SHARE = 0.4
_PROBES = 16

_SWING, _CLIPPED, _MISSING, _STATIC, _SPIKE = range(5)
_ONES = np.ones(SLICES_PER_WINDOW)


class FaultMeter:
    """Measures sixteenths of a second, and judges each window from its 96 slices."""

    def __init__(self, rate_hz: float) -> None:
        self._size = int(rate_hz / SLICES_PER_S)  # of the shortest slice
        # Unevenly spaced, so that they cannot all fall on one phase of a tone.
        self._probes = (np.arange(_PROBES) * 0.618034 % 1 * self._size).astype(np.int64)
        self._slices: Array = np.zeros((0, 5), np.float32)

    def push(self, samples: Array, edges: Array, missing: Array | None) -> None:
        """Measure the slices between `edges`. `missing` marks samples that stand in for a gap."""
        starts = edges[:-1]
        high = floats(np.maximum.reduceat(samples, starts))
        low = floats(np.minimum.reduceat(samples, starts))
        slices = np.zeros((len(starts), 5), np.float32)
        slices[:, _SWING] = high - low
        probes = np.sort(floats(samples.take(starts[:, None] + self._probes)), axis=1)
        spread = (probes[:, _PROBES * 3 // 4] - probes[:, _PROBES // 4 - 1]) / 2
        slices[:, _SPIKE] = high - low > np.maximum(SPIKE_RATIO * spread, SPIKE_SWING)
        if missing is not None:
            slices[:, _MISSING] = np.logical_or.reduceat(missing, starts)
        # The other two measures cost more, and only the few loud slices need them.
        rows = overlapping(samples, self._size, 1)
        if len(railed := np.flatnonzero(np.maximum(high, -low) >= FULL_SCALE)):
            magnitude = np.abs(floats(rows[starts[railed]]))
            # Float files may go beyond full scale without clipping.
            at_rail = (magnitude >= FULL_SCALE) & (magnitude <= 1.0001)
            slices[railed, _CLIPPED] = at_rail.mean(axis=1)
        if len(loud := np.flatnonzero(high - low >= STATIC_SWING)):
            heads = floats(rows[starts[loud], :128])
            above = heads > heads.mean(axis=1, keepdims=True)
            changes = (above[:, 1:] != above[:, :-1]).sum(axis=1, dtype=np.uint8)
            slices[loud, _STATIC] = changes >= STATIC_CROSSING_SHARE * (heads.shape[1] - 1)
        self._slices = np.concatenate([self._slices, slices])

    @property
    def ready(self) -> int:
        """Whole windows that can be taken."""
        return max(0, (len(self._slices) - SLICES_PER_WINDOW) // SLICES_PER_HOP + 1)

    def take(self, count: int) -> tuple[Array, Array, Array]:
        """The next windows' positions in `QUALITIES`, shares of clipping, and slices' swings."""
        slices, self._slices = self._slices, self._slices[count * SLICES_PER_HOP :]
        windows = overlapping(slices.astype(np.float64), SLICES_PER_WINDOW, SLICES_PER_HOP)[:count]
        shares = _ONES @ windows / SLICES_PER_WINDOW
        swing = overlapping(slices[:, _SWING], SLICES_PER_WINDOW, SLICES_PER_HOP)[:count]
        clipped = shares[:, _CLIPPED]
        flat = (swing == 0).sum(axis=1)
        faults: dict[Quality, Array] = {
            "gap": shares[:, _MISSING] > 0,
            "clipping": clipped >= CLIPPED_UNUSABLE,
            "silence": flat == SLICES_PER_WINDOW,
            "dropout": flat >= DROPOUT_SLICES,
            "static": (shares[:, _STATIC] >= 0.75) | (shares[:, _SPIKE] >= CRACKLE_SHARE),
        }
        codes = np.zeros(count, np.uint8)
        for quality, found in reversed(faults.items()):  # the first that fits has the last word
            codes[found] = QUALITIES.index(quality)
        return codes, clipped, swing
