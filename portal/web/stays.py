"""Closing a bed's stay and opening the next, through the API and on a page."""

from __future__ import annotations

from fastapi import APIRouter, HTTPException, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from pydantic import BaseModel

from sicrnn.edge.delivery.messages import utc_text
from sicrnn.portal.db import stays
from sicrnn.portal.db.reads import Archive
from sicrnn.portal.web import api
from sicrnn.portal.web.caller import Who
from sicrnn.portal.web.params import DeviceId, Form, Moment, StayNumber, Stored, parse_time
from sicrnn.portal.web.render import render

router = api.new_router()
pages = APIRouter(include_in_schema=False, default_response_class=HTMLResponse)


class Stay(BaseModel):
    """One person's time in a bed. The first has no `since`, and the latest has no `until`."""

    stay: int
    since: str | None
    until: str | None
    nights: int


@router.get("/devices/{device_id}/stays")
def list_stays(archive: Stored, device_id: DeviceId) -> list[Stay]:
    """A bed's stays, oldest first."""
    return [_stay(stay) for stay in archive.stays(device_id)]


@router.post("/devices/{device_id}/stays", status_code=201)
def next_stay(archive: Stored, device_id: DeviceId, since: Moment = None) -> Stay:
    """Close the stay and open the next, now or as of an earlier time."""
    return _stay(_begin(archive, device_id, None if since is None else parse_time("since", since)))


@router.post("/devices/{device_id}/stays/{stay}/join", status_code=204)
def join_stay(archive: Stored, device_id: DeviceId, stay: StayNumber) -> None:
    """Make a stay that was opened by mistake part of the one before it."""
    starts = {one.number: one.start_epoch_s for one in archive.stays(device_id)}
    _join(archive, device_id, starts.get(stay))


@pages.get("/devices/{device_id}/stays")
def page(archive: Stored, caller: Who, device_id: DeviceId) -> str:
    found = archive.stays(device_id)
    if not found:
        raise HTTPException(404, "There is no such device.")
    return render("stays.html", caller=caller, device_id=device_id, stays=found)


@pages.post("/devices/{device_id}/stays")
def submit(archive: Stored, device_id: DeviceId, form: Form) -> Response:
    if "join" in form:
        # By its start, because a second click must not join the stay that now has its number.
        starts = {str(one.start_epoch_s): one.start_epoch_s for one in archive.stays(device_id)}
        _join(archive, device_id, starts.get(form["join"]))
    else:
        typed = form.get("since")
        _begin(archive, device_id, parse_time("since", typed, local=True) if typed else None)
    return RedirectResponse(f"/devices/{device_id}/stays", 303)


def _begin(archive: Archive, device_id: str, start_epoch_s: float | None) -> stays.BedStay:
    now_s = archive.clock()
    if start_epoch_s is not None and start_epoch_s > now_s:
        raise HTTPException(422, "since: a stay cannot begin in the future.")
    stay = stays.begin(archive.engine, device_id, start_epoch_s or now_s)
    if stay is None:
        raise HTTPException(404, "There is no such device.")
    return stay


def _join(archive: Archive, device_id: str, start_epoch_s: float | None) -> None:
    if start_epoch_s is None or not stays.join(archive.engine, device_id, start_epoch_s):
        raise HTTPException(404, "There is no such stay, or none before it.")


def _stay(stay: stays.BedStay) -> Stay:
    since, until = (s and utc_text(s) for s in (stay.start_epoch_s, stay.end_epoch_s))
    return Stay(stay=stay.number, since=since or None, until=until or None, nights=stay.nights)
