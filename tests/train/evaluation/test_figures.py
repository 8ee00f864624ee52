from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from sklearn import metrics

from sicrnn.edge.records import Event, Night, Result, Window, severity_class
from sicrnn.train.data.labels import LabelRule
from sicrnn.train.data.store import NightInfo
from sicrnn.train.data.timeline import ScoredEvent, Timeline
from sicrnn.train.evaluation import summarise
from sicrnn.train.evaluation.bootstrap import Bootstrap
from sicrnn.train.evaluation.outcome import Outcome, compare, match_events

RULES = {"positive": LabelRule("positive"), "drop": LabelRule("drop")}


def outcome(timeline, scores=None, events=(), ahi=None, person="a") -> Outcome:
    scores = [0.1] * int(timeline.duration_s // 6) if scores is None else scores
    windows = [
        Window(6.0 * i, None, None, "static") if s is None else Window(6.0 * i, s >= 0.5, s, "ok")
        for i, s in enumerate(scores)
    ]
    valid_s = 6.0 * sum(score is not None for score in scores)
    night = Night(0, 6.0 * len(scores), valid_s, len(events), ahi, None)
    info = NightInfo(person, person, "test", "real", timeline)
    return compare(info, Result(windows, list(events), [], night), RULES)


def values(section, *keys):
    return [section[key]["value"] for key in keys]


def test_a_night_worked_by_hand():
    scored = (
        ScoredEvent(6, 24, "obstructive"),
        ScoredEvent(36, 15, "hypopnea"),
        ScoredEvent(60, 12),
    )
    scores = [0.1, 0.9, 0.9, 0.2, 0.9, 0.8, 0.6, 0.1, 0.9, 0.1, None, None]
    found = [Event(5, 10), Event(20, 10), Event(40, 10, "hypopnea")]
    report = summarise([outcome(Timeline(72, scored), scores, found)], RULES, 50, 0)
    both, apneas = report["windows"]["positive"], report["windows"]["drop"]
    measures = ("precision", "recall", "recall_with_unscored")
    assert values(both["apnea"], *measures) == [0.8, 0.6667, 0.5]
    assert values(both["non_apnea"], *measures) == [0.5, 0.6667, 0.6667]
    assert values(apneas["apnea"], *measures) == [0.75, 0.75, 0.5]
    assert (both["left_out"], apneas["left_out"], both["apnea"]["unscored"]) == (1, 3, 2)
    events = report["events"]
    counts = [events[key] for key in ("matched", "false", "missed", "missed_in_unscored_time")]
    assert counts == [2, 1, 1, 1]
    assert values(events, "false_per_hour", "false_per_hour_healthy") == [60, None]
    assert values(events["recall_by_scored_kind"], "any_apnea", "hypopnea") == [0.5, 1]
    assert values(events["precision_by_found_type"], "apnea", "hypopnea") == [0.5, 1]
    assert report["signal"]["unscored_s"] == {"static": 12}
    assert report["ahi"]["per_recorded_hour"]["mae"] == dict.fromkeys(("value", "low", "high"))


def test_window_figures_match_scikit_learn():
    rng = np.random.default_rng(0)
    truth = rng.random(3000) < 0.3
    scores = (0.25 * truth + 0.75 * rng.random(3000)).round(2)
    timeline = Timeline(18000, tuple(ScoredEvent(6.0 * i, 6) for i in np.flatnonzero(truth)))
    report = summarise([outcome(timeline, scores.tolist())], RULES, 0, 0)["windows"]["positive"]
    expected = np.array(metrics.precision_recall_fscore_support(truth, scores >= 0.5)[:3])
    for name, column in zip(("non_apnea", "apnea"), expected.T, strict=True):
        assert values(report[name], "precision", "recall", "f1") == pytest.approx(column, abs=1e-4)
    assert report["roc_auc"] == round(metrics.roc_auc_score(truth, scores), 4)
    assert report["brier"]["value"] == round(metrics.brier_score_loss(truth, scores), 4)
    middle = (scores >= 0.4) & (scores < 0.5)
    assert report["reliability"][4]["apnea_share"] == round(truth[middle].mean(), 4)


def test_ahi_figures_match_their_definitions():
    truth, found = np.array([[0, 4, 9, 16, 28, 35, 60], [1, 6, 12, 13, 33, 41, 66]], float)
    pairs = [*zip(truth, found, strict=True), (20, None)]
    outcomes = [
        outcome(
            Timeline(
                3600, tuple(ScoredEvent(30 * i, 10) for i in range(int(t))), wake=((0, 1800),)
            ),
            events=[Event(3000, 10)],
            ahi=f,
            person=str(t),
        )
        for t, f in pairs
    ]
    report = summarise(outcomes, RULES, 500, 0)
    ahi, error = report["ahi"]["per_recorded_hour"], found - truth
    table = np.c_[truth, found]
    rows, columns = 2 * table.mean(1).var(ddof=1), 7 * table.mean(0).var(ddof=1)
    residual = (table.var() * 14 - 6 * rows - columns) / 6
    bands = [[severity_class(value) for value in side] for side in (truth, found)]
    expected = {
        "mae": np.abs(error).mean(),
        "rmse": np.sqrt(np.mean(error**2)),
        "pearson": stats.pearsonr(truth, found)[0],
        "icc": (rows - residual) / (rows + residual + 2 * (columns - residual) / 7),
        "upper_limit": error.mean() + 1.96 * error.std(ddof=1),
    }
    assert values(ahi, *expected) == pytest.approx(list(expected.values()), abs=1e-4)
    assert (ahi["nights"], ahi["nights_without_ahi"]) == (7, 1)
    assert ahi["severity"]["kappa"]["value"] == round(metrics.cohen_kappa_score(*bands), 4)
    assert ahi["severity"]["confusion"] == [[1, 1, 0, 0], [0, 1, 0, 0], [0, 1, 0, 1], [0, 0, 0, 2]]
    assert values(ahi["cutoffs"]["15"], "sensitivity", "specificity") == [0.75, 1]
    assert report["ahi"]["per_sleep_hour"]["bias"]["value"] == round((found - 2 * truth).mean(), 4)
    assert report["events"]["healthy_nights"] == 2
    assert report["events"]["false_per_hour_healthy"]["value"] == 1


def test_a_break_is_not_recorded_time():
    timeline = Timeline(3600, (ScoredEvent(0, 10),), segments=((0, 900), (2700, 3600)))
    assert outcome(timeline).recorded_ahi == 2


def test_time_that_was_not_staged_is_not_sleep():
    events = tuple(ScoredEvent(start_s, 10) for start_s in (100, 1300, 1400, 1500))
    stages = ((600, 1200, "wake"), (1200, 2100, "n2"))
    assert outcome(Timeline(3600, events, wake=((600, 1200),), stages=stages)).sleep_ahi == 12
    only_wake = Timeline(3600, events, wake=((600, 1200),), stages=stages[:1])
    assert outcome(only_wake).sleep_ahi == 4.8


def test_intervals_are_by_person_not_by_night():
    hits = np.random.default_rng(0).uniform(40, 100, 30)
    once = Bootstrap([str(n) for n in range(30)], 4000, 0).rate(hits, np.full(30, 100))
    tenfold = Bootstrap([str(n) for n in range(30)] * 10, 4000, 0)
    assert tenfold.rate(np.tile(hits, 10), np.full(300, 100)) == once
    assert once["high"] - once["low"] == pytest.approx(3.92 * stats.sem(hits / 100), rel=0.1)


spans = st.lists(st.tuples(st.integers(0, 40), st.integers(1, 40)), min_size=1, max_size=8)


@given(spans, spans)
def test_matching_is_one_to_one_and_as_large_as_can_be(first, second):
    scored = [ScoredEvent(5 * start_s, length_s) for start_s, length_s in sorted(first)]
    ends = np.cumsum([sum(span) for span in second])
    found = [Event(end - length, length) for end, (_, length) in zip(ends, second, strict=True)]
    overlap = np.array(
        [
            [s.start_s < f.start_s + f.duration_s and f.start_s < s.end_s for f in found]
            for s in scored
        ]
    )
    pairs = match_events(scored, found)
    assert all(overlap[pair] for pair in pairs)
    assert all(max(Counter(side).values()) == 1 for side in zip(*pairs, strict=True))
    best = sparse.csgraph.maximum_bipartite_matching(sparse.csr_matrix(overlap))
    assert len(pairs) == (best >= 0).sum()
