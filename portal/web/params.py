"""The parameters that routes share."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import datetime
from typing import Annotated
from urllib.parse import parse_qs

from fastapi import Depends, HTTPException, Path, Query, Request

from sicrnn.edge.report.view import NightView
from sicrnn.portal.contract import schema
from sicrnn.portal.db.period import ALWAYS, Period
from sicrnn.portal.db.reads import Archive

DEFAULT_LIMIT = 1000
MAX_LIMIT = 5000
MAX_FORM_BYTES = 8192
# A "+" that was not escaped arrives as a space.
_TIME = re.compile(
    r"(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d)?)(\.\d{1,9})?)?(Z|[ +-]\d\d(?::?\d\d)?)?",
    re.ASCII,
)
_FIELDS = schema("window")["properties"]


def _archive(request: Request) -> Archive:
    archive: Archive = request.app.state.archive
    return archive


Stored = Annotated[Archive, Depends(_archive)]
DeviceId = Annotated[str, Path(pattern=_FIELDS["device_id"]["pattern"])]
SessionId = Annotated[str, Path(pattern=_FIELDS["session_id"]["pattern"])]
OnlySession = Annotated[str | None, Query(pattern=_FIELDS["session_id"]["pattern"])]
Limit = Annotated[int, Query(ge=1, le=MAX_LIMIT, description="The most items in a page.")]
Offset = Annotated[int, Query(ge=0, le=10**9, description="How many items to skip.")]
StayNumber = Annotated[int, Path(ge=1, le=10**6)]
OnlyStay = Annotated[int | None, Query(ge=1, le=10**6, description="Only this stay's nights.")]
Moment = Annotated[
    str | None, Query(description="Such as 2026-03-14 or 2026-03-14T22:00:00Z. UTC by default.")
]


def parse_time(name: str, text: str, *, local: bool = False) -> float:
    """Seconds since 1970. Without a zone it is UTC, or if `local` the portal's own time."""
    if found := _TIME.fullmatch(text.strip().upper()):
        day, clock, fraction, zone = found.groups()
        if zone in (None, "Z"):
            zone = "" if local and not zone else "+00:00"
        else:
            zone = f"{zone[:3].replace(' ', '+')}:{zone[3:].lstrip(':') or '00'}"
        with suppress(ValueError, OverflowError, OSError):
            moment = datetime.fromisoformat(f"{day}T{clock or '00:00'}{zone}")
            return moment.timestamp() + float(fraction or 0)
    raise HTTPException(422, f"{name}: give a time such as 2026-03-14 or 2026-03-14T22:00:00Z.")


def _period(since: Moment = None, until: Moment = None) -> Period:
    period = Period(
        parse_time("since", since) if since else ALWAYS.since_epoch_s,
        parse_time("until", until) if until else ALWAYS.until_epoch_s,
    )
    if period.until_epoch_s < period.since_epoch_s:
        raise HTTPException(422, "until: it lies before since.")
    return period


async def read_form(request: Request) -> dict[str, str]:
    """The fields of a posted form."""
    body = b""
    async for chunk in request.stream():
        if len(body := body + chunk) > MAX_FORM_BYTES:
            raise HTTPException(413, "That form is too large.")
    return {key: values[0] for key, values in parse_qs(body.decode(errors="replace")).items()}


During = Annotated[Period, Depends(_period)]
Form = Annotated[dict[str, str], Depends(read_form)]


def _night(archive: Stored, device_id: DeviceId, session_id: SessionId) -> NightView:
    view = archive.night(device_id, session_id)
    if view is None:
        raise HTTPException(404, "There is no such night.")
    return view


View = Annotated[NightView, Depends(_night)]
