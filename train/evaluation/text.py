"""An evaluation as a page of text."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

Section = Mapping[str, Any]
_SCORES = ("precision", "recall", "f1")


def describe(report: Section) -> str:
    """The main figures of what `evaluate` returned."""
    lines = [
        f"Model {report['model']}, threshold {report['threshold']:g}. "
        "In brackets: 95% intervals by person."
    ]
    for group in report["audio"].values():
        signal = group["signal"]
        reasons = ", ".join(f"{why} {s / 60:.1f} min" for why, s in signal["unscored_s"].items())
        lines += ["", f"== {group['about']}, {signal['hours']:.1f} h =="]
        unscored = f"Unscored: {signal['unscored_share']:.1%}"
        lines += [f"{unscored} ({reasons})" if reasons else unscored]
        if "train" in group["splits"]:
            lines += ["A model that was trained on these nights is flattered by them."]
        for windows in group.get("windows", {}).values():
            lines += ["", *_windows(windows)]
        lines += ["", *_events(group["events"]), *_time(group["time_in_events"])]
        for basis, ahi in group["ahi"].items():
            if ahi["nights"] or basis == "per_recorded_hour":
                lines += ["", *_ahi(basis.replace("_", " "), ahi)]
    return "\n".join([*lines, "", report["notice"]])


def show(figure: Section, digits: int = 3) -> str:
    """A value with its interval."""
    if figure["value"] is None:
        return "n/a"
    value, low, high = (figure[key] for key in ("value", "low", "high"))
    interval = "" if low is None else f" [{low:.{digits}f}, {high:.{digits}f}]"
    return f"{value:.{digits}f}{interval}"


def _row(label: str, *cells: str) -> str:
    return (f"  {label:<21}" + "".join(f"{cell:<23}" for cell in cells)).rstrip()


def _windows(windows: Section) -> Iterator[str]:
    apnea, other = windows["apnea"], windows["non_apnea"]
    yield f"Windows: {windows['rule']}"
    yield _row("", "precision", "recall", "F1")
    for label, counts in (("apnea", apnea), ("non-apnea", other)):
        total = counts["right"] + counts["wrong"]
        yield _row(f"{label} ({total:,})", *(show(counts[key]) for key in _SCORES))
    yield (
        f"  Left out as unscored: {apnea['unscored']:,} apnea and {other['unscored']:,} other; "
        f"apnea recall with those as missed {show(apnea['recall_with_unscored'])}"
    )
    auc = "n/a" if windows["roc_auc"] is None else f"{windows['roc_auc']:.3f}"
    yield f"  Brier score {show(windows['brier'])}, ROC AUC {auc}"


def _events(events: Section) -> Iterator[str]:
    yield (
        f"Events: {events['matched']:,} matched, {events['false']:,} false, {events['missed']:,} "
        f"missed ({events['missed_in_unscored_time']:,} of them in unscored time)"
    )
    yield _row("", "precision", "recall", "F1")
    yield _row("all", *(show(events[key]) for key in _SCORES))
    for kind, figure in events["precision_by_found_type"].items():
        yield _row(f"found as {kind}", show(figure), "", f"{figure['events']:,} events")
    for kind, figure in events["recall_by_scored_kind"].items():
        label = f"scored {kind.replace('_', ' ')}"
        yield _row(label, "", show(figure), f"{figure['events']:,} events")
    yield (
        f"  False events per hour: {show(events['false_per_hour'], 2)}; on the "
        f"{events['healthy_nights']} healthy nights {show(events['false_per_hour_healthy'], 2)}"
    )


def _time(time: Section) -> Iterator[str]:
    def listed(figures: Section) -> str:
        return ", ".join(f"{k} {'n/a' if v is None else round(v, 3)}" for k, v in figures.items())

    yield f"  Time in events: {listed({'IoU': time['iou']})}"
    if "scores" in time:
        yield f"  The counter's scores: {listed(time['scores']).replace('_', ' ')}"


def _ahi(basis: str, ahi: Section) -> Iterator[str]:
    without = ahi["nights_without_ahi"]
    left_out = f"; {without} given no AHI, and left out" if without else ""
    yield f"AHI against scored events {basis}: {ahi['nights']} nights{left_out}"
    if not ahi["nights"]:
        return
    yield f"  MAE {show(ahi['mae'], 2)}, RMSE {show(ahi['rmse'], 2)}"
    yield f"  Pearson {show(ahi['pearson'])}, ICC(2,1) {show(ahi['icc'])}"
    yield (
        f"  Bias {show(ahi['bias'], 2)}, limits of agreement "
        f"{show(ahi['lower_limit'], 1)} to {show(ahi['upper_limit'], 1)}"
    )
    severity = ahi["severity"]
    yield f"  Severity: accuracy {show(severity['accuracy'])}, kappa {show(severity['kappa'])}"
    yield "    scored \\ found" + "".join(f"{name:>10}" for name in severity["classes"])
    for name, row in zip(severity["classes"], severity["confusion"], strict=True):
        yield f"    {name:<14}" + "".join(f"{count:>10}" for count in row)
