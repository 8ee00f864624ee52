"""The web application. One guard stands before every route, so none can be left open."""

from __future__ import annotations

import logging
import re
from collections.abc import Awaitable, Callable

from fastapi import FastAPI, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse, RedirectResponse
from sqlalchemy.exc import SQLAlchemyError
from starlette.exceptions import HTTPException

from sicrnn import __version__
from sicrnn.edge.records import NOTICE
from sicrnn.portal.db.engine import cause
from sicrnn.portal.db.reads import Archive
from sicrnn.portal.db.tokens import Caller
from sicrnn.portal.levels import LiveLevels
from sicrnn.portal.web import api, audit, erasure, feed, metrics, pages, placement, stays
from sicrnn.portal.web.auditor import Auditor, Visit, address
from sicrnn.portal.web.auth import COOKIE, LOGIN_S, Authenticator, TooManyGuesses
from sicrnn.portal.web.caller import IMPERSONAL, READS, objection
from sicrnn.portal.web.params import read_form
from sicrnn.portal.web.render import render

log = logging.getLogger(__name__)

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline'; "
        "img-src 'self' data:; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
    ),
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}

_Next = Callable[[Request], Awaitable[Response]]


def create_app(
    archive: Archive,
    token: str,
    problem: Callable[[], str | None],
    levels: LiveLevels | None = None,
) -> FastAPI:
    """`problem` says why results are not being stored, or gives None.

    Without `levels`, the page for placing the sensor shows no live level.
    """
    # FastAPI's own documentation pages load scripts from the internet.
    app = FastAPI(
        title="sicrnn portal",
        version=__version__,
        description=NOTICE,
        docs_url=None,
        redoc_url=None,
    )
    app.state.archive, app.state.problem, app.state.levels = archive, problem, levels
    app.state.gate = Authenticator(archive.engine, token, archive.clock)
    app.state.auditor = Auditor(archive.engine, archive.clock)
    app.include_router(api.router)
    for router in (feed.router, stays.router, stays.pages, erasure.router, erasure.pages):
        app.include_router(router)
    app.include_router(audit.router)
    app.include_router(metrics.router)
    app.include_router(pages.router)
    app.include_router(placement.router)
    app.add_api_route("/logout", _logout, methods=["POST"], include_in_schema=False)
    app.exception_handler(HTTPException)(_explain)
    app.exception_handler(RequestValidationError)(_name_bad_parameter)
    app.middleware("http")(_guard)
    return app


async def _guard(request: Request, call_next: _Next) -> Response:
    try:
        if request.scope["path"] == "/login":
            response = await _login(request)
        elif caller := await run_in_threadpool(_identify, request):
            response = await _answer(request, caller, call_next)
        else:
            response = _refusal(request, 401, "Send the bearer token.")
            response.headers["WWW-Authenticate"] = "Bearer"
    except TooManyGuesses:
        response = _refusal(request, 429, "Too many wrong tokens. Wait a minute.")
        response.headers["Retry-After"] = "60"
    except SQLAlchemyError as error:
        log.error("Database: %s", cause(error))
        response = _refusal(request, 503, "The database is not answering.")
    response.headers.update(_HEADERS)
    return response


def _identify(request: Request) -> Caller | None:
    gate: Authenticator = request.app.state.gate
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return gate.accepts(token.encode("latin-1"), address(request))
    cookie = request.cookies.get(COOKIE)
    return gate.knows(cookie) if cookie else None


async def _answer(request: Request, caller: Caller, call_next: _Next) -> Response:
    """Refuse the request or run its route, and keep the audit log."""
    auditor: Auditor = request.app.state.auditor
    method, path = request.method, request.scope["path"]
    if reason := objection(caller, method, path) or _from_another_site(request):
        await run_in_threadpool(auditor.note, Visit.of(request, caller, "refused"), 403)
        return _refusal(request, 403, reason)
    request.state.caller = caller
    if path == "/logout" or (method in READS and path in IMPERSONAL):
        return await call_next(request)
    visit = Visit.of(request, caller)
    if method in READS:
        response = await call_next(request)
        if response.status_code < 300:
            await run_in_threadpool(auditor.note, visit, response.status_code)
    else:
        entry = await run_in_threadpool(auditor.begin, visit)
        response = await call_next(request)
        await run_in_threadpool(auditor.finish, entry, response.status_code)
    return response


def _from_another_site(request: Request) -> str | None:
    """SameSite still lets a page on another port or subdomain post with our cookie."""
    site = request.headers.get("Sec-Fetch-Site", "none")
    if request.method in READS or site in ("same-origin", "none"):
        return None
    return "Changes can only be made from the portal's own pages."


async def _login(request: Request) -> Response:
    if request.method != "POST":
        return HTMLResponse(render("login.html", target="/", wrong=False))
    try:
        form = await read_form(request)
    except HTTPException as error:  # the guard stands outside the exception handlers
        return _explain(request, error)
    target = form.get("target", "")
    # Only a path of our own: "//host" and "/\host" would lead elsewhere.
    target = target if re.fullmatch(r"(/[\w.:+-]+)+", target, re.ASCII) else "/"
    gate: Authenticator = request.app.state.gate
    caller = await run_in_threadpool(gate.accepts, form.get("token", "").encode(), address(request))
    if caller is None:
        return HTMLResponse(render("login.html", target=target, wrong=True), 401)
    response = RedirectResponse(target, 303)
    cookie = await run_in_threadpool(gate.sign_in, caller)
    await run_in_threadpool(
        request.app.state.auditor.note, Visit.of(request, caller, "sign_in"), 303
    )
    secure = request.scope["scheme"] == "https"
    response.set_cookie(COOKIE, cookie, LOGIN_S, secure=secure, httponly=True, samesite="lax")
    return response


def _logout(request: Request) -> Response:
    request.app.state.gate.sign_out(request.cookies.get(COOKIE, ""))
    response = RedirectResponse("/login", 303)
    response.delete_cookie(COOKIE)
    return response


def _explain(request: Request, error: HTTPException) -> Response:
    return _refusal(request, error.status_code, error.detail)


def _name_bad_parameter(request: Request, error: RequestValidationError) -> Response:
    first = error.errors()[0]
    name = first["loc"][1]  # after "query" or "path", and before a position in a list
    return _refusal(request, 422, f"{name}: {first['msg']}.")


def _refusal(request: Request, status: int, detail: str) -> Response:
    path = request.scope["path"]
    if path.startswith(("/api/", "/openapi", "/metrics")):
        return JSONResponse({"detail": detail}, status)
    if status == 401:
        target = "/" if path == "/logout" else path  # there is no such page to come back to
        return HTMLResponse(render("login.html", target=target, wrong=False), status)
    return HTMLResponse(render("error.html", detail=detail), status)
