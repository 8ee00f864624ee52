"""Everything that is measured from sound before a model sees it.

Training data is prepared by this same class, so a model meets on the device what it was taught.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from sicrnn.edge.arrays import Array
from sicrnn.edge.errors import InputError
from sicrnn.edge.features import frontend as fe
from sicrnn.edge.features.quality import SLICES_PER_HOP, SLICES_PER_S, FaultMeter
from sicrnn.edge.features.spectra import SpectrumStream
from sicrnn.edge.records import HOP_S, MAX_RATE_HZ, MIN_RATE_HZ
from sicrnn.edge.samples import floats

# Breath sounds lie above heart sounds and rumble, and within the lowest twelve Mel bands.
BREATH_BAND_HZ = (150, 1200)
_HUM_BINS = slice(5, 10)  # 35 to 75 Hz
# The level is the mean of these bands, taken as a product because NumPy is slow on short rows.
_LEVEL_BANDS = np.pad(np.full(9, 1 / 9, np.float32), (1, 2))
# Of a window's 94 frames in order of level. The loudest tenth is left out, and with it the clicks.
_LEVEL_RANKS = slice(56, 85)
_QUARTER_FRAMES = np.arange(-1, 96, 4).clip(0, 94)
_QUARTER_SIZES = np.diff(_QUARTER_FRAMES).astype(np.float32)
# Steady noise lies this far above the quietest of its own half seconds, bin by bin.
_NOISE_DB = 2.5
# Enough to share NumPy's call overhead, few enough to stay in the processor's cache.
BATCH_HOPS = 32
# This far into a gap, no resampler or window holds any of the sound before it.
_SETTLED_S = 120
_REPEATED_HOPS = 256

MEASURES = np.dtype(
    [
        ("quality", "u1"),  # a position in `quality.QUALITIES`
        ("clipped", "<f4"),  # the share of samples at full scale
        ("level_db", "<f4"),  # of the sound that lasts, in the breath band
        ("floor_db", "<f4"),  # the quietest half second
    ]
)


@dataclass(frozen=True)
class Windows:
    """Consecutive windows that start `HOP_S` apart."""

    features: Array  # (windows, frames, bands), in dB
    measures: Array  # (windows,) of `MEASURES`
    # (windows, 24): the breath band's level each quarter second. A store does not keep it.
    trace_db: Array | None = None
    # Nor these, which show what was done to the gain.
    swing: Array | None = None  # (windows, 96): from peak to peak in each sixteenth of a second
    hum_db: Array | None = None  # (windows, 11): the level below the breath band each half second


class Analyzer:
    """Turns mono samples into `Windows`. The result does not depend on how they are chunked."""

    def __init__(self, frontend: fe.Frontend, rate_hz: float) -> None:
        if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
            raise InputError(
                f"sampled at {rate_hz:g} Hz; breath sounds need {MIN_RATE_HZ} to {MAX_RATE_HZ} Hz"
            )
        self._frontend = frontend = frontend.analyzed
        self._rate_hz = rate_hz
        low, high = (hz * fe.LIGHT.n_fft // fe.LIGHT.rate_hz for hz in BREATH_BAND_HZ)
        self._breath_bins = slice(low, high)
        # Levels always come from the light spectrum, so the event stage is the same for any model.
        bins = fe.bins_needed(frontend)
        shared = _framing(frontend) == _framing(fe.LIGHT)
        light_bins = max(fe.bins_needed(fe.LIGHT), bins if shared else 0)
        self._light = SpectrumStream(fe.LIGHT, rate_hz, light_bins)
        self._is_light = frontend == replace(fe.LIGHT, bands=min(frontend.bands, fe.LIGHT.bands))
        self._own = None if shared else SpectrumStream(frontend, rate_hz, bins)
        self._streams = [stream for stream in (self._light, self._own) if stream]
        self._faults = FaultMeter(rate_hz)
        self._pending: list[Array] = []
        self._gaps: list[tuple[int, int]] = []
        self._received = 0
        self._hops_done = 0
        self._offset: np.float32 | None = None

    @property
    def elapsed_s(self) -> float:
        """Seconds received so far, gaps included."""
        return self._received / self._rate_hz

    def push(self, samples: Array) -> Iterator[Windows]:
        """Add int16 samples, or float32 ones with full scale at 1."""
        step = round(BATCH_HOPS * HOP_S * self._rate_hz)
        for start in range(0, len(samples), step):
            part = samples[start : start + step]
            self._pending.append(part)
            self._received += len(part)
            yield from self._measure()
        if self._pending:  # the caller may reuse its buffer
            self._pending[-1] = self._pending[-1].copy()

    def gap(self, duration_s: float, skip: bool = False) -> Iterator[Windows]:
        """Account for sound that was never captured.

        `skip` repeats one window through a long gap in place of analysing each. soxr then rounds
        the later sound differently, by thousandths of a dB, so a store does without it.
        """
        left = round(duration_s * self._rate_hz)
        self._gaps.append((self._received, self._received + left))
        filler = np.full(min(left, round(60 * self._rate_hz)), self._offset or 0, np.float32)
        settled = self._received + _SETTLED_S * self._rate_hz
        while left > 0:
            batches = list(self.push(filler[:left]))
            yield from batches
            left -= len(filler)
            hops = int(left / (HOP_S * self._rate_hz)) - 1
            if skip and batches and self._received >= settled and hops > 0:
                left -= self._skip(hops)
                for done in range(0, hops, _REPEATED_HOPS):
                    yield _repeated(batches[-1], min(_REPEATED_HOPS, hops - done))

    def _skip(self, hops: int) -> int:
        """Deep in a gap every window is the same, so time can pass without any analysis."""
        hop = HOP_S * self._rate_hz
        skipped = round((self._hops_done + hops) * hop) - round(self._hops_done * hop)
        self._hops_done += hops
        self._received += skipped
        return skipped

    def finish(self) -> Iterator[Windows]:
        """Release the windows that the resampler still holds."""
        rest = np.concatenate([np.zeros(0, np.float32), *map(floats, self._pending)])
        self._pending = []
        for stream in self._streams:
            stream.push(self._cleaned(rest) - np.float32(self._offset or 0), last=True)
        yield from self._take()

    def _measure(self) -> Iterator[Windows]:
        """Pass every whole hop on to the meters."""
        hops = int((self._received + 0.499) / (HOP_S * self._rate_hz))
        if hops == self._hops_done:
            return
        slices = np.arange(self._hops_done * SLICES_PER_HOP, hops * SLICES_PER_HOP + 1)
        edges = np.rint(slices * (self._rate_hz / SLICES_PER_S)).astype(np.int64)
        first, size = int(edges[0]), int(edges[-1] - edges[0])
        pending, *later = self._pending
        if later:
            pending = np.concatenate([floats(part) for part in self._pending])
        samples = self._cleaned(pending[:size])
        self._pending = [pending[size:]] if len(pending) > size else []
        self._hops_done = hops
        self._faults.push(samples, edges - first, self._missing(first, size))
        if self._offset is None:
            # A DC offset would enter the resampler and the paper's front end as a loud step.
            mean = floats(samples[: round(HOP_S * self._rate_hz)]).mean(dtype=np.float64)
            self._offset = np.float32(mean if abs(mean) > 0.002 else 0)
        for stream in self._streams:
            stream.push(floats(samples) - self._offset if self._offset else samples)
        yield from self._take()

    @staticmethod
    def _cleaned(samples: Array) -> Array:
        """Not-a-number and absurd values become zeros, which read as a dropout if they last."""
        with np.errstate(all="ignore"):
            if samples.dtype == np.int16 or np.dot(samples, samples) < 1e18:
                return samples
            return np.where(np.abs(samples) < 1e6, samples, np.float32(0))

    def _missing(self, first: int, size: int) -> Array | None:
        self._gaps = [(start, end) for start, end in self._gaps if end > first]
        if not self._gaps:
            return None
        missing = np.zeros(size, bool)
        for start, end in self._gaps:
            missing[max(0, start - first) : end - first] = True
        return missing

    def _take(self) -> Iterator[Windows]:
        count = min(self._faults.ready, *(stream.ready for stream in self._streams))
        if not count:
            return
        power, blocks = self._light.take(count)
        assert blocks is not None
        measures = np.zeros(count, MEASURES)
        measures["quality"], measures["clipped"], swing = self._faults.take(count)
        measures["floor_db"] = _floors_db(blocks[..., self._breath_bins])
        light = fe.features(power, fe.LIGHT, blocks)
        frames_db = light @ _LEVEL_BANDS
        measures["level_db"] = measures["floor_db"] + _contrast_db(frames_db)
        trace_db = measures["floor_db"][:, None] + _quarters_db(frames_db)
        hum_db = 10 * np.log10(blocks[..., _HUM_BINS].sum(axis=2) + np.float32(fe.TINY))
        if self._is_light:
            yield Windows(light[..., : self._frontend.bands], measures, trace_db, swing, hum_db)
            return
        if self._own:
            power, blocks = self._own.take(count)
        yield Windows(fe.features(power, self._frontend, blocks), measures, trace_db, swing, hum_db)


def joined(batches: Sequence[Windows]) -> Windows:
    """Consecutive batches from one `Analyzer`, as one."""
    if len(batches) == 1:
        return batches[0]
    names = (field.name for field in fields(Windows))
    return Windows(*(np.concatenate([getattr(b, name) for b in batches]) for name in names))


def _repeated(windows: Windows, count: int) -> Windows:
    """The last of some windows, `count` times."""
    arrays = (getattr(windows, field.name) for field in fields(windows))
    return Windows(*(np.broadcast_to(rows[-1], (count, *rows.shape[1:])) for rows in arrays))


def _floors_db(blocks: Array) -> Array:
    """The quietest of each window's blocks. Those that windows share are measured once."""
    stride = fe.LIGHT.frames_per_hop // fe.BLOCK_FRAMES
    each = np.concatenate([blocks[:-1, :stride].reshape(-1, blocks.shape[2]), blocks[-1]])
    # Averaging logarithms over frequency keeps the few bins that hold hum from setting a level.
    # NumPy has a vector form of the natural logarithm on more processors than of log10.
    levels_db = np.log(each + np.float32(fe.TINY)).mean(axis=1) * np.float32(10 / np.log(10))
    floors_db: Array = fe.overlapping(levels_db, blocks.shape[1], stride).min(axis=1)
    return floors_db


def _contrast_db(frames_db: Array) -> Array:
    """How far the lasting sound in each window lies above its floor."""
    frames = np.sort(frames_db, axis=1)
    contrast_db: Array = frames[:, _LEVEL_RANKS].mean(axis=1) - _NOISE_DB
    return contrast_db


def _quarters_db(frames_db: Array) -> Array:
    """The mean of each quarter second's four frames. The first and last lack one."""
    quarters_db: Array = np.add.reduceat(frames_db, _QUARTER_FRAMES[:-1], axis=1)
    return quarters_db / _QUARTER_SIZES - np.float32(_NOISE_DB)


def _framing(frontend: fe.Frontend) -> tuple[int, int, int, bool]:
    return frontend.rate_hz, frontend.n_fft, frontend.hop, frontend.centered
