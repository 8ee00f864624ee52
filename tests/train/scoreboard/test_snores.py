"""The model card's figures on pauses between real snores. `pytest -s` prints them."""

import numpy as np
import pytest

import sicrnn
from sicrnn.edge.pipeline import Pipeline
from sicrnn.edge.records import Result
from sicrnn.train.simulate.dsp import RATE_HZ, amplitude
from sicrnn.train.simulate.library import read_clip

CLIP_S = 5
SNORING_S = 15
PAUSES_S = (20, 30, 45, 25)


@pytest.fixture(scope="module")
def snores(shared_data):
    """Each clip at unit level. A short one is followed by silence, as by a breath's own pause."""
    clips = []
    for path in sorted((shared_data / "sounds/snoring").glob("*.flac")):
        clip = np.trim_zeros(read_clip(path))
        silence = CLIP_S * RATE_HZ - len(clip) if len(clip) <= 4 * RATE_HZ else 0
        clips.append(np.resize(np.pad(clip / clip.std(), (0, silence)), CLIP_S * RATE_HZ))
    assert len(clips) == 31
    return clips


def tally(clips, above_noise_db, pauses_s):
    """For each clip, the pauses that were counted and the other events, in 195 s."""
    model, rng, rows = sicrnn.load_model("mel12"), np.random.default_rng(0), []
    ends_s = np.cumsum([SNORING_S + pause_s for pause_s in pauses_s])
    pauses = [(end_s - s, end_s) for s, end_s in zip(pauses_s, ends_s, strict=True)]
    for clip in clips:
        sound = np.resize(clip, 195 * RATE_HZ)
        for first_s, last_s in pauses:
            sound[first_s * RATE_HZ : last_s * RATE_HZ] = 0
        sound += rng.standard_normal(len(sound)) * amplitude(-above_noise_db)
        pipeline = Pipeline(model, RATE_HZ)
        events = Result.collect(pipeline.push(0.02 * sound) + pipeline.finish()).events
        counted = sum(
            any(first_s - e.duration_s < e.start_s < last_s for e in events)
            for first_s, last_s in pauses
        )
        rows.append((counted, len(events) - counted))
    print(f"{above_noise_db} dB, pauses of {pauses_s} s: {np.sum(rows, axis=0)} in {rows}")
    return np.array(rows).T


def test_every_pause_between_clear_snores_is_one_event_from_the_first_minute_on(snores):
    counted, others = tally(snores, 30, PAUSES_S)
    assert (counted == len(PAUSES_S)).all() and not others.any()


@pytest.mark.slow
def test_few_pauses_between_faint_snores_are_missed(snores):
    counted, others = tally(snores, 15, PAUSES_S)
    assert counted.sum() >= 118 and not others.any()


@pytest.mark.slow
@pytest.mark.parametrize("above_noise_db", [30, 15])
def test_unbroken_snoring_gives_no_events(snores, above_noise_db):
    assert not tally(snores, above_noise_db, ())[1].any()
