"""Streaming rate conversion: soxr, or a cheaper decimator where only the low bands are wanted."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sicrnn.edge.arrays import Array
from sicrnn.edge.records import HOP_S
from sicrnn.edge.samples import INT16_STEP, floats

# Takes whole hops of float32 or int16 samples, or with `last` set whatever is left.
Resampler = Callable[[Array, bool], Array]

# The decimator is exact up to this share of the output rate, and lets what lies above it alias.
CLEAN_SHARE = 0.32
_ROW = 16  # output samples in one row of the product
_HALF = np.dtype(f"V{4 * _ROW}")
_KAISER_BETA = 8.6  # about 87 dB of rejection


def resampler(from_hz: float, to_hz: int, wanted_hz: float) -> Resampler:
    """A converter that is faithful from 0 to `wanted_hz`."""
    if from_hz == to_hz:
        return lambda samples, last: floats(samples)
    whole = from_hz % to_hz == 0 and HOP_S * to_hz % _ROW == 0
    if whole and wanted_hz <= CLEAN_SHARE * to_hz:
        return _Decimator(int(from_hz // to_hz), to_hz)
    import soxr

    convert: Resampler = soxr.ResampleStream(from_hz, to_hz, 1, dtype="float32").resample_chunk
    return lambda samples, last: convert(floats(samples), last)


class _Decimator:
    """A short linear-phase filter, applied as one matrix product for each hop.

    Its wide transition band needs only 16 taps for each unit of the ratio, which makes it about
    four times cheaper than soxr. Products of one fixed shape keep the result independent of
    chunking.
    """

    def __init__(self, ratio: int, to_hz: int) -> None:
        self._ratio, self._hop = ratio, HOP_S * to_hz * ratio
        span = _ROW * ratio
        taps = np.sinc(np.arange(-span // 2, span // 2 + 1) / ratio)
        taps *= np.kaiser(span + 1, _KAISER_BETA)
        matrix = np.zeros((2 * span, _ROW), np.float32)
        for column in range(_ROW):
            matrix[column * ratio :][: span + 1, column] = taps / taps.sum()
        # A row of input ends one row of output, and begins the next.
        self._matrix = np.hstack([matrix[span:], matrix[:span]])
        # One hop's product, after the last row of the hop before. It stays in the cache.
        self._parts = np.zeros((1 + self._hop // span, 2 * _ROW), np.float32)
        self._delay = _ROW // 2

    def __call__(self, samples: Array, last: bool) -> Array:
        size = None
        if last:
            size = round(len(samples) / self._ratio) + _ROW // 2
            samples = np.pad(samples, (0, self._hop + -len(samples) % self._hop))
        span = len(self._matrix)
        hops = samples.reshape(-1, self._hop // span, span)
        rows = np.empty((*hops.shape[:2], _ROW), np.float32)
        matrix = self._matrix * INT16_STEP if samples.dtype == np.int16 else self._matrix
        # NumPy is slow on short rows. So every half row is added to the one before it in one flat
        # pass, and every other sum is then gathered as a single item.
        parts, fresh, flat = self._parts, self._parts[1:], self._parts.ravel()
        ended, begun, sums = flat[2 * _ROW :], flat[_ROW:-_ROW], np.empty(fresh.size, np.float32)
        wanted = sums.view(_HALF)[::2]
        for hop, out in zip(hops, rows.view(_HALF)[..., 0], strict=True):
            parts[0] = parts[-1]
            np.matmul(hop.astype(np.float32, copy=False), matrix, out=fresh)
            np.add(ended, begun, out=sums)
            out[:] = wanted
        delay, self._delay = self._delay, 0
        return rows.ravel()[delay:size]
