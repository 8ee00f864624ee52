"""A page that shows the breath level live, for placing the sensor."""

from __future__ import annotations

from importlib.resources import files

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import HTMLResponse

from sicrnn.edge.delivery.messages import LEVEL_QUARTERS, Level
from sicrnn.edge.events.faintness import MIN_HEADROOM_DB
from sicrnn.portal.levels import LiveLevels
from sicrnn.portal.ward import Bed
from sicrnn.portal.web.params import DeviceId, Stored
from sicrnn.portal.web.render import render

_PLUG = "Plug the microphone in again, or try another cable or USB port."
_MOVE = "Press the sensor flat on bare skin, just above the notch of the breastbone."
_WORDS = {
    "ok": (
        "Good signal",
        "Check that the trace rises with each breath, and falls when you hold it.",
    ),
    "faint": ("Faint", f"Breathing is hardly above the noise. {_MOVE}"),
    "no_breathing": ("No breathing heard", _MOVE),
    "clipping": ("Too loud", "Keep still. If it stays so, lower the microphone's gain."),
    "silence": ("Only silence", "Unmute the microphone, or raise its gain."),
    "dropout": ("The sound drops out", f"Turn off any noise suppression. {_PLUG}"),
    "static": ("Static", _PLUG),
}

router = APIRouter(include_in_schema=False, default_response_class=HTMLResponse)


@router.get("/devices/{device_id}/placement")
def placement(request: Request, archive: Stored, device_id: DeviceId) -> str:
    bed = next(iter(archive.beds(only=[device_id])), None)
    if bed is None:
        raise HTTPException(404, "No such device has been heard from.")
    levels: LiveLevels | None = request.app.state.levels
    level = levels.watch(device_id) if levels else None
    title, advice = _words(bed, level)
    return render(
        "placement.html",
        device_id=device_id,
        level=level,
        title=title,
        advice=advice,
        quarters=LEVEL_QUARTERS,
        enough_db=round(MIN_HEADROOM_DB),
    )


@router.get("/placement.js")
def placement_script() -> Response:
    source = files("sicrnn.portal").joinpath("templates").joinpath("placement.js").read_bytes()
    return Response(source, media_type="text/javascript")


def _words(bed: Bed, level: Level | None) -> tuple[str, str]:
    if level:
        return _WORDS.get(level.signal, ("Poor signal", _PLUG))
    if not bed.online:
        return "Offline", "Check the monitor's power and network."
    if bed.status and bed.status.microphone in ("missing", "stalled"):
        return f"Microphone {bed.status.microphone}", _PLUG
    return "Listening", "The level comes in about ten seconds, if the monitor has share_level on."
