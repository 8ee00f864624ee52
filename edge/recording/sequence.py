"""Puts the parts of a recording in order, and finds the breaks between them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from sicrnn.edge.errors import InputError
from sicrnn.edge.recording.part import Part, Warn, duration_text

# EDF start times are whole seconds.
CLOCK_TOLERANCE_S = 1.5
# Shorter breaks than that are let add up to this, which still keeps an event near its desaturation.
MAX_DRIFT_S = 10
# A longer break between files is the day between two nights.
MAX_BREAK_S = 8 * 3600
JOINED_ACROSS = "the sound after it comes too early"


def part_numbers(paths: Sequence[Path]) -> list[int] | None:
    """The one number in which the files' names differ, if they differ in nothing else."""
    pieces = [re.split(r"([0-9]+)", path.name) for path in paths]
    if len({len(piece) for piece in pieces}) != 1:
        return None
    varying = [i for i, column in enumerate(zip(*pieces, strict=True)) if len(set(column)) > 1]
    if len(varying) != 1 or varying[0] % 2 == 0:
        return None
    digits = [piece[varying[0]] for piece in pieces]
    return [int(number) for number in digits] if _is_counter(digits) else None


def _is_counter(digits: Sequence[str]) -> bool:
    """Recorders count in four digits or more, as in ZOOM0001, but so do dates and times."""
    if len(digits[0]) <= 3:
        return True
    if any(len(number.lstrip("0")) > (4 if len(number) == 4 else 3) for number in digits):
        return False
    numbers = sorted(map(int, digits))
    steps = [after - before for before, after in pairwise(numbers)]
    # Files that are named by the clock start a round number of minutes apart.
    return max(steps) < 40 and any(step % 5 for step in steps)


def arrange(parts: Sequence[Part], warn: Warn) -> list[tuple[float, Part]]:
    """The parts in the order in which they were recorded, each with the break before it."""
    parts = _undo_shell_order(parts)
    # Some systems give every part the start time of the whole study.
    if all(part.clock for part in parts) and len({part.clock for part in parts}) > 1:
        parts = [measured(part) for part in parts]
        if all(part.clock_source == "edf" for part in parts) or _follow_each_other(parts):
            arranged = _by_clock(parts, warn)
            for after, missing in _skipped([part for _, part in arranged]):
                if missing and any(part is after and break_s for break_s, part in arranged):
                    warn(f"{after.path}: {missing}")
            return arranged
        warn(f"{parts[0].path}: the parts' start times do not fit their lengths, so are not used")
    for after, missing in _skipped(parts):
        cause = f"{missing}; {JOINED_ACROSS}" if missing else "is out of order by its number"
        warn(f"{after.path}: {cause}")
    return [(0.0, part) for part in parts]


def measured(part: Part) -> Part:
    """The part with its length. A file that does not state it is decoded."""
    if part.duration_s is not None:
        return part
    lengths_s = (block.gap_s + len(block.samples) / part.rate_hz for block in part.blocks())
    return replace(part, duration_s=sum(lengths_s))


def _skipped(parts: Sequence[Part]) -> Iterator[tuple[Part, str]]:
    """Each part whose number is not the next, and which files are missing before it, if any."""
    numbers = part_numbers([part.path for part in parts]) or []
    for (before, after), (earlier, part) in zip(pairwise(numbers), pairwise(parts), strict=False):
        if missing := [number for number in range(before + 1, after) if number not in numbers]:
            first, last = (_renumbered(earlier.path, part.path, missing[i]) for i in (0, -1))
            names = f"{first} is" if first == last else f"{first} to {last} are"
            yield part, f"follows part {before}, so {names} missing"
        elif after != before + 1:
            yield part, ""


def _renumbered(path: Path, sibling: Path, number: int) -> str:
    pieces = zip(*(re.split(r"([0-9]+)", each.name) for each in (path, sibling)), strict=True)
    return "".join(own if own == other else str(number).zfill(len(own)) for own, other in pieces)


def _follow_each_other(parts: Sequence[Part]) -> bool:
    """Whether the start times fit consecutive parts. An audio editor stamps the time of saving."""
    in_order = sorted(parts, key=lambda part: str(part.clock))
    return all(
        before.duration_s is not None and _break_s(before, after) >= -CLOCK_TOLERANCE_S
        for before, after in pairwise(in_order)
    )


def _undo_shell_order(parts: Sequence[Part]) -> Sequence[Part]:
    """`part*.wav` lists part10 before part2."""
    names = [part.path.name for part in parts]
    numbers = part_numbers([part.path for part in parts])
    # Most locales skip punctuation when they sort.
    listings = sorted(names), sorted(names, key=lambda name: re.sub(r"[\W_]", "", name))
    if numbers is None or names not in listings:
        return parts
    return [part for _, part in sorted(zip(numbers, parts, strict=True), key=lambda pair: pair[0])]


def _by_clock(parts: Sequence[Part], warn: Warn) -> list[tuple[float, Part]]:
    numbers = part_numbers([part.path for part in parts])
    numbered_in_order = numbers is not None and numbers == sorted(numbers)
    backwards = any(_break_s(*pair) < -CLOCK_TOLERANCE_S for pair in pairwise(parts))
    if backwards and not numbered_in_order:
        parts = sorted(parts, key=lambda part: str(part.clock))
    arranged, drift_s = [(0.0, parts[0])], 0.0
    for before, after in pairwise(parts):
        break_s = _break_s(before, after)
        if abs(break_s + 3600) <= CLOCK_TOLERANCE_S and numbered_in_order:
            warn(f"{after.path}: starts an hour early; taken as the end of summer time")
            break_s = 0.0
        elif abs(break_s - 3600) <= CLOCK_TOLERANCE_S and _skip_an_hour(before, after):
            warn(f"{after.path}: starts an hour late; taken as the start of summer time")
            break_s = 0.0
        elif break_s < -CLOCK_TOLERANCE_S:
            raise InputError(
                f"{after.path}: starts {duration_text(-break_s)} before {before.path.name} ends, "
                "so they are not parts of one recording"
            )
        elif break_s > MAX_BREAK_S:
            raise InputError(
                f"{after.path}: starts {duration_text(break_s)} after {before.path.name} ends; "
                "score each night by itself"
            )
        elif break_s > CLOCK_TOLERANCE_S:
            warn(
                f"{after.path}: starts {duration_text(break_s)} after {before.path.name} ends; "
                "that time is left unscored"
            )
        elif drift_s + break_s > MAX_DRIFT_S:
            warn(f"{parts[0].path}: a little time is lost between its parts, and is left unscored")
            break_s, drift_s = drift_s + break_s, 0.0
        else:
            break_s, drift_s = 0.0, drift_s + break_s
        arranged.append((break_s, after))
    return arranged


def _skip_an_hour(before: Part, after: Part) -> bool:
    """Whether this computer's clocks go forward between two starts."""
    if not (before.clock and after.clock and before.dated):
        return False
    passed_s = after.clock.timestamp() - before.clock.timestamp()
    return round((after.clock - before.clock).total_seconds() - passed_s) == 3600


def _break_s(before: Part, after: Part) -> float:
    if not (before.clock and after.clock):
        return 0.0
    break_s = (after.clock - before.clock).total_seconds() - (before.duration_s or 0)
    # An anonymised date does not move on at midnight.
    same_day = before.clock.date() == after.clock.date()
    if same_day and -CLOCK_TOLERANCE_S <= break_s + 86400 <= MAX_BREAK_S:
        return break_s + 86400
    return break_s
