"""Six seconds of sound to the spectrogram that a model reads. Shared by training and the device."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal, get_args

import numpy as np

from sicrnn.edge.arrays import Array
from sicrnn.edge.errors import InputError
from sicrnn.edge.records import HOP_S, WINDOW_S

Scale = Literal["peak", "floor", "whiten", "baseline"]

MEL_TOP_HZ = 8000
RANGE_DB = 80.0
# Frames are averaged in blocks of half a second; the quietest block is the noise floor.
BLOCK_FRAMES = 8
# Sound below this is DC offset and handling noise, never breath.
LOWEST_HZ = 20
TINY = 1e-20
ABOVE_FLOOR_DB = (-6.0, 54.0)
AGAINST_BASELINE_DB = (-36.0, 20.0)
# Transforms of this many samples stay in the cache, and their buffers are reused, not mapped anew.
_FFT_BATCH_SAMPLES = 1 << 16


@dataclass(frozen=True)
class Frontend:
    """How a model wants its input. Every model file records these settings."""

    rate_hz: int = 4000
    n_fft: int = 512
    hop: int = 250
    bands: int = 12  # the lowest bands are kept
    mel_bands: int = 32  # Slaney bands up to 8 kHz, or 0 for linear STFT bins
    centered: bool = False  # pad each window with zeros, as librosa does
    # "peak": dB below the window's maximum. "floor": dB above each band's noise floor.
    # "whiten": each FFT bin is divided by its own floor first, which removes hum and colouring.
    # "baseline": whitened, then in dB against the sleeper's usual breath level.
    scale: Scale = "whiten"

    def __post_init__(self) -> None:
        sizes = (self.rate_hz, self.n_fft, self.hop, self.bands, self.mel_bands)
        if not (
            all(type(size) is int for size in sizes)
            and 1000 <= self.rate_hz <= 48000
            and 64 <= self.n_fft <= min(8192, 3 * self.rate_hz)
            and self.rate_hz // 250 <= self.hop <= self.n_fft
            and 0 <= self.mel_bands <= 256
            and self.scale in get_args(Scale)
            and 1 <= self.bands <= len(_filters(self.rate_hz, self.n_fft, self.mel_bands))
            and self.frames >= BLOCK_FRAMES
        ):
            raise InputError(f"unusable front-end settings: {self}")

    @property
    def frames(self) -> int:
        """Spectrogram columns in one window."""
        samples = WINDOW_S * self.rate_hz
        return 1 + (samples if self.centered else samples - self.n_fft) // self.hop

    @property
    def frames_per_hop(self) -> int:
        """Frames from one window's start to the next one's."""
        return HOP_S * self.rate_hz // self.hop

    @property
    def shares_frames(self) -> bool:
        """Whether overlapping windows can reuse all of each other's frames and blocks."""
        return not self.centered and HOP_S * self.rate_hz % (self.hop * BLOCK_FRAMES) == 0

    @property
    def value_range(self) -> tuple[float, float]:
        """The lowest and highest feature, in dB."""
        if self.scale == "baseline":
            return AGAINST_BASELINE_DB
        return (-RANGE_DB, 0.0) if self.scale == "peak" else ABOVE_FLOOR_DB

    @property
    def analyzed(self) -> Frontend:
        """The part that needs only the window itself: what is analysed, and what a store holds."""
        return replace(self, scale="whiten") if self.scale == "baseline" else self

    def feeds(self, model: Frontend) -> bool:
        """Whether a model can read these features. Spare upper bands do no harm."""
        wanted = replace(model.analyzed, bands=min(model.bands, self.bands))
        return model.bands <= self.bands and replace(self.analyzed, bands=wanted.bands) == wanted


@lru_cache(maxsize=16)
def _filters(rate_hz: int, n_fft: int, mel_bands: int) -> Array:
    """Every band that lies wholly below the Nyquist frequency, as (bands, bins) weights."""
    hz = np.fft.rfftfreq(n_fft, 1 / rate_hz)
    if not mel_bands:
        return np.eye(len(hz), dtype=np.float32)
    # Slaney's scale is linear up to 1 kHz, which is mel 15, and logarithmic above.
    log_step = np.log(6.4) / 27
    mels = np.linspace(0, 15 + np.log(MEL_TOP_HZ / 1000) / log_step, mel_bands + 2)
    edges = np.where(mels < 15, mels * 200 / 3, 1000 * np.exp(log_step * (mels - 15)))
    low, middle, high = edges[:-2, None], edges[1:-1, None], edges[2:, None]
    triangles = np.minimum((hz - low) / (middle - low), (high - hz) / (high - middle)).clip(0)
    weights: Array = (triangles * 2 / (high - low))[edges[2:] <= rate_hz / 2 + 1e-6]
    return weights.astype(np.float32)


LIGHT = Frontend()
PAPER = Frontend(rate_hz=16000, n_fft=2048, hop=256, centered=True, scale="peak")
LIGHT_BASELINE = replace(LIGHT, scale="baseline")
FRONTENDS = {
    "light": LIGHT,
    "light-baseline": LIGHT_BASELINE,
    "light-floor": replace(LIGHT, scale="floor"),
    "light-peak": replace(LIGHT, scale="peak"),
    "paper": PAPER,
    # The paper's frames and bands at a quarter of the cost. Its peak is taken below 2 kHz.
    "paper-4k": replace(PAPER, rate_hz=4000, n_fft=512, hop=64),
}


@lru_cache(maxsize=16)
def _weights(frontend: Frontend) -> Array:
    """The (bins, bands) matrix that `frontend` applies, without the bins that it ignores."""
    bank = _filters(frontend.rate_hz, frontend.n_fft, frontend.mel_bands)
    if frontend.scale != "peak":
        hz = np.fft.rfftfreq(frontend.n_fft, 1 / frontend.rate_hz)
        bank = bank[: frontend.bands] * (hz >= LOWEST_HZ)
        bank = bank / np.maximum(bank.sum(axis=1, keepdims=True), TINY)
    used = np.flatnonzero(bank.any(axis=0))[-1] + 1
    return np.ascontiguousarray(bank[:, :used].T, dtype=np.float32)


@lru_cache(maxsize=16)
def _tapers(n_fft: int) -> Array:
    """A Hann window for each frame of a batch: whole arrays multiply faster than rows do."""
    # NumPy's default scaling takes a float64 path; "forward" keeps the transform in float32.
    window = np.hanning(n_fft + 1)[:-1].astype(np.float32) * np.float32(n_fft)
    return np.tile(window, (_FFT_BATCH_SAMPLES // n_fft, 1))


def bins_needed(frontend: Frontend) -> int:
    """How many of the lowest FFT bins `features` reads."""
    return len(_weights(frontend))


def overlapping(rows: Array, length: int, stride: int) -> Array:
    """A view of each run of `length` rows, `stride` apart. NumPy's own costs ten times more."""
    rows = np.ascontiguousarray(rows)
    shape = (max(0, (len(rows) - length) // stride + 1), length, *rows.shape[1:])
    strides = (stride * rows.strides[0], *rows.strides)
    return np.ndarray(shape, rows.dtype, rows.data.toreadonly(), 0, strides)


def power_frames(samples: Array, frontend: Frontend, bins: int) -> Array:
    """The (frames, bins) power spectrum of every whole frame in `samples`."""
    frames, tapers = overlapping(samples, frontend.n_fft, frontend.hop), _tapers(frontend.n_fft)
    power = np.empty((len(frames), bins), np.float32)
    step = len(tapers)
    for first in range(0, len(frames), step):
        batch = frames[first : first + step].copy()
        batch *= tapers[: len(batch)]
        spectrum = np.fft.rfft(batch, norm="forward")
        np.abs(spectrum[:, :bins], out=power[first : first + step], casting="same_kind")
    power *= power
    return power


def block_means(power: Array) -> Array:
    """Average (..., frames, bins) over each whole block of frames."""
    blocks = power.shape[-2] // BLOCK_FRAMES
    whole = power[..., : blocks * BLOCK_FRAMES, :]
    shape = (*power.shape[:-2], blocks, BLOCK_FRAMES, power.shape[-1])
    means: Array = whole.reshape(shape).sum(axis=-2) * np.float32(1 / BLOCK_FRAMES)
    return means


def features(power: Array, frontend: Frontend, blocks: Array | None = None) -> Array:
    """Power spectra (windows, frames, bins) to model input (windows, frames, bands), in dB.

    `blocks` is `block_means(power)`, for a caller that already has it.
    """
    weights = _weights(frontend)
    power = power[..., : len(weights)]
    frontend = frontend.analyzed
    if frontend.scale == "whiten":
        blocks = block_means(power) if blocks is None else blocks[..., : len(weights)]
        ratio = power @ (weights / _floor(blocks)[..., None])
    elif frontend.scale == "floor":
        mel = power @ weights
        ratio = mel / _floor(block_means(mel))[:, None, :]
    else:
        mel = power @ weights
        peak = np.maximum(mel.max(axis=(1, 2), keepdims=True), np.float32(TINY))
        ratio = mel[..., : frontend.bands] / peak
    low, high = frontend.value_range
    ratio.clip(np.float32(10 ** (low / 10)), np.float32(10 ** (high / 10)), out=ratio)
    decibels: Array = np.log10(ratio, out=ratio)
    decibels *= np.float32(10)
    return decibels


def model_input(features: Array, frontend: Frontend, floor_db: Array) -> Array:
    """`features` as a model reads them. `floor_db` is each window's, against the baseline."""
    features = features[..., : frontend.bands]
    if frontend.scale != "baseline":
        return features
    shifted: Array = features + floor_db.astype(np.float32)[:, None, None]
    return shifted.clip(*AGAINST_BASELINE_DB, out=shifted)


def _floor(blocks: Array) -> Array:
    """Each column's quietest block, kept within range of the loudest so empty bands stay quiet."""
    # The first two bins may hold a DC offset, which must not set the limit.
    loudest = blocks[..., 2:].max(axis=(1, 2), initial=0)[:, None]
    floor: Array = np.maximum(blocks.min(axis=1), loudest * np.float32(1e-9) + np.float32(TINY))
    return floor


def window_features(samples: Array, frontend: Frontend) -> Array:
    """The (frames, bands) input for exactly six seconds of sound at `frontend.rate_hz`."""
    if frontend.centered:
        samples = np.pad(samples, (frontend.n_fft // 2, (frontend.n_fft + 1) // 2))
    power = power_frames(samples, frontend, bins_needed(frontend))
    result: Array = features(power[None], frontend)[0]
    return result
