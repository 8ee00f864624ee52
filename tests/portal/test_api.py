"""The API and its guard over real HTTP, and the command's refusals."""

import asyncio
import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import httpx
import pytest
from jsonschema import Draft202012Validator

from sicrnn.cli.main import main
from sicrnn.edge.report.exports import FORMATS
from sicrnn.portal.db.engine import open_database
from sicrnn.portal.db.tokens import OWNER
from sicrnn.portal.web import api, pages
from sicrnn.portal.web.app import create_app
from sicrnn.portal.web.auth import (
    COOKIE,
    LOGIN_S,
    MAX_GUESSES_PER_MINUTE,
    Authenticator,
    TooManyGuesses,
)
from support.mosquitto import DEADLINE_S, Mosquitto, free_port
from support.nights import START_EPOCH_S, night_messages, night_records, status_message
from support.portal import TOKEN, Portal, store

NIGHT = night_messages(night_records(2))
EARLIER = night_messages(night_records(0.1), "bed-1", "s0", START_EPOCH_S - 86_400)
PARAMETERS = {"device_id": "bed-1", "session_id": "s1", "format": "csv"}
PATHS = [route.path.format(**PARAMETERS) for route in (*api.router.routes, *pages.router.routes)]


@pytest.fixture(scope="module")
def portal(tmp_path_factory):
    folder = tmp_path_factory.mktemp("api")
    topic, payload = night_messages(night_records(0.01), "newer")[0]
    words = {"apnea": None, "score": None, "quality": "talking"}
    newer = [
        (topic, json.dumps(json.loads(payload) | words).encode()),
        status_message("newer", state="charging", microphone="muted"),
    ]
    store(folder / "db", [*NIGHT, *EARLIER, status_message(session_id="s1")])
    store(folder / "db", [*newer, status_message("quiet", session_id="empty")])
    with Mosquitto(folder) as broker, Portal(broker.url, folder / "db") as running:
        yield running


@pytest.fixture
def stranger(portal):
    with httpx.Client(base_url=portal.url, timeout=DEADLINE_S, trust_env=False) as client:
        yield client


@pytest.mark.parametrize("path", [*PATHS, "/openapi.json"])
def test_every_route_needs_the_token(portal, stranger, path):
    for headers in ({}, {"Authorization": f"Bearer {TOKEN}x"}, {"Cookie": f"{COOKIE}={TOKEN}"}):
        refused = stranger.get(path, headers=headers)
        assert refused.status_code == 401
        assert "mel12-test" not in refused.text
    allowed = portal.http.get(path)
    assert (allowed.status_code, allowed.headers["Cache-Control"]) == (200, "no-store")


def test_a_login_opens_the_api_and_signing_out_ends_every_copy_of_it(stranger):
    response = stranger.post("/login", data={"token": TOKEN, "target": "//127.0.0.1:1/"})
    assert response.headers["Location"] == "/"
    assert "HttpOnly" in response.headers["Set-Cookie"]
    copy = {"Cookie": f"{COOKIE}={stranger.cookies[COOKIE]}"}
    assert TOKEN not in copy["Cookie"]
    assert stranger.get("/api/v1/devices", headers=copy).status_code == 200
    stranger.post("/logout")
    assert stranger.get("/api/v1/devices", headers=copy).status_code == 401
    assert stranger.post("/login", data={"token": "x" * 9000}).status_code == 413


@pytest.mark.parametrize("token", ["", " ", TOKEN[:-1], TOKEN.upper()])
def test_a_mistyped_token_gets_no_login(stranger, token):
    response = stranger.post("/login", data={"token": token})
    assert response.status_code == 401
    assert "Set-Cookie" not in response.headers


def test_a_second_login_leaves_the_first_and_signs_out_alone(stranger):
    first, _ = (stranger.post("/login", data={"token": TOKEN}).cookies[COOKIE] for _ in range(2))
    stranger.post("/logout")
    kept = stranger.get("/api/v1/devices", headers={"Cookie": f"{COOKIE}={first}"})
    assert kept.status_code == 200


@pytest.fixture
def post_login(tmp_path):
    """Posts the form to an application in this process, whose clock stands still."""
    engine = open_database(str(tmp_path / "db"))
    app = create_app(SimpleNamespace(engine=engine, clock=lambda: 0), TOKEN, lambda: None)

    async def post(token, scheme):
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app)) as client:
            return await client.post(f"{scheme}://127.0.0.1/login", data={"token": token})

    # Playwright may have left an event loop running in the main thread.
    with ThreadPoolExecutor(1) as pool:
        yield lambda token, scheme="http": pool.submit(asyncio.run, post(token, scheme)).result()
    engine.dispose()


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_login_cookie_stays_with_its_site_and_with_https(post_login, scheme):
    attributes = post_login(TOKEN, scheme).headers["Set-Cookie"].lower().split("; ")
    assert "samesite=lax" in attributes
    assert ("secure" in attributes) == (scheme == "https")


def test_too_many_wrong_logins_are_told_to_wait(post_login):
    assert {post_login("wrong").status_code for _ in range(MAX_GUESSES_PER_MINUTE)} == {401}
    refused = post_login(TOKEN)
    assert (refused.status_code, refused.headers["Retry-After"]) == (429, "60")


def test_logins_expire_and_guesses_are_limited(tmp_path):
    engine, now_s = open_database(str(tmp_path / "db")), [0]
    gate = Authenticator(engine, TOKEN, lambda: now_s[0])
    cookie = gate.sign_in(OWNER)
    assert gate.knows(cookie)
    assert not Authenticator(engine, "a new token", lambda: 0).knows(cookie)
    assert not any(gate.accepts(b"guess", "a") for _ in range(MAX_GUESSES_PER_MINUTE))
    with pytest.raises(TooManyGuesses):
        gate.accepts(TOKEN.encode(), "a")
    assert gate.accepts(TOKEN.encode(), "b")
    now_s[0] = LOGIN_S
    assert gate.accepts(TOKEN.encode(), "a")
    assert not gate.knows(cookie)
    engine.dispose()


@pytest.mark.parametrize(
    ("kind", "limit"),
    [("window", 500), ("window", 630), ("event", 7), ("hour", 1), ("night", 5000)],
)
def test_pages_join_up_to_what_was_published(portal, kind, limit):
    published = [json.loads(body) for topic, body in EARLIER + NIGHT if topic.endswith(kind)]
    found, url = [], f"/api/v1/devices/bed-1/{kind}s?limit={limit}"
    while url:
        response = portal.http.get(url)
        assert 0 < len(response.json()) <= limit
        found += response.json()
        url = response.links.get("next", {}).get("url")
    assert found == published


def test_lists_have_a_default_size_and_can_be_narrowed(portal):
    assert len(portal.get("devices/bed-1/windows")) == 1000
    assert len(portal.get("devices/bed-1/windows", session_id="s0")) == 60
    assert portal.get("devices/nobody/windows") == []
    assert [bed["device_id"] for bed in portal.get("devices", limit=1, offset=1)] == ["newer"]
    latest, earlier = portal.get("devices/bed-1/sessions")
    assert (latest["time"], latest["ahi"]) == ("2026-01-15T22:00:00.000Z", 20)
    assert latest["note"] == "No severity: under 4 hours of valid signal."
    assert (earlier["ahi"], earlier["severity"]) == (None, None)


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("/api/v1/devices/bed-1/windows?limit=5001", 422, "limit"),
        ("/api/v1/devices/bed-1/windows?limit=0", 422, "limit"),
        ("/api/v1/feed?kind=night&kind=nights", 422, '"kind: '),
        (f"/api/v1/devices?offset={10**30}", 422, "offset"),
        ("/api/v1/devices/bed-1' OR 1=1/windows", 422, "device_id"),
        ("/api/v1/devices/bed-1/windows?session_id=%00", 422, "session_id"),
        ("/api/v1/devices/bed-1/sessions/s1/export/xlsx", 422, "format"),
        ("/api/v1/devices/bed-1/sessions/s9/export/csv", 404, "no such night"),
        ("/devices/bed-1/sessions/s9", 404, "<h1>There is no such night"),
        ("/devices/bed 1", 422, "<h1>device_id"),
    ],
)
def test_a_bad_request_is_told_why(portal, path, status, cause):
    response = portal.http.get(path)
    assert response.status_code == status
    assert cause in response.text


def test_answers_follow_openapi(portal):
    document = portal.http.get("/openapi.json").json()
    # test_access.py checks that the document has every module's routes.
    for path in (route.path for route in api.router.routes):
        item = document["paths"][path]
        assert item["get"]["security"] == [{"HTTPBearer": []}]
        for query, status in (("", "200"), ("?limit=0", "4XX")):
            if any(one["name"] == "limit" for one in item["get"].get("parameters", [])):
                schema = item["get"]["responses"][status]["content"]["application/json"]["schema"]
                answer = portal.http.get(path.format(**PARAMETERS) + query).json()
                assert answer
                Draft202012Validator(schema | {"components": document["components"]}).validate(
                    answer
                )


def test_a_newer_device_and_an_empty_night_are_shown(portal):
    newer = portal.get("devices")[1]
    assert newer["status"]["state"] == "charging"
    assert newer["session"]["last_window"]["quality"] == "talking"
    assert "talking, 6 s" in portal.http.get("/devices/newer/sessions/s1").text
    assert "No AHI" in portal.http.get("/devices/quiet/sessions/empty").text
    assert "Warning" not in portal.log


@pytest.mark.parametrize("night", ["bed-1/sessions/s1", "quiet/sessions/empty"])
def test_every_format_downloads(portal, night):
    for key, format in FORMATS.items():
        response = portal.http.get(f"/api/v1/devices/{night}/export/{key}").raise_for_status()
        assert response.headers["Content-Type"] == format.media_type
        assert response.headers["Content-Disposition"].endswith(f'{format.suffix}"')
        assert re.search(rb"format.version", response.content)


def test_the_command_refuses_what_it_cannot_do_in_one_line(tmp_path, monkeypatch, capsys):
    def refusal(*flags):
        broker = f"mqtt://127.0.0.1:{free_port()}"
        assert main(["portal", "--broker", broker, "--db", str(tmp_path / "db"), *flags]) == 2
        (line,) = capsys.readouterr().err.splitlines()
        return line

    monkeypatch.setenv("SICRNN_PORTAL_TOKEN", " ")
    assert "SICRNN_PORTAL_TOKEN" in refusal()
    monkeypatch.setenv("SICRNN_PORTAL_TOKEN", TOKEN)
    assert "--instance 'a/b'" in refusal("--instance", "a/b")
    assert "port 70000" in refusal("--port", "70000")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "already in use" in refusal("--port", str(taken.getsockname()[1]))
    assert not (tmp_path / "db").exists()
