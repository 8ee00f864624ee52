"""Every route that the application has, against every kind of token."""

import re
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import pytest
from fastapi.routing import iter_route_contexts
from jsonschema import Draft202012Validator
from sqlalchemy import select

from sicrnn.portal.db import tokens
from sicrnn.portal.db.tables import metadata
from sicrnn.portal.web.app import create_app
from sicrnn.portal.web.auth import LOGIN_S, MAX_GUESSES_PER_MINUTE
from support.access import MINE, OTHER, bearer, instance
from support.mosquitto import wait_until
from support.portal import TOKEN, Portal

ROUTES = sorted(
    (method, route.path)
    for route in iter_route_contexts(
        create_app(SimpleNamespace(engine=None, clock=None), TOKEN, None).routes
    )
    for method in route.methods
)
# Whether each is full, and its beds.
KINDS = {
    "reader": (False, None),
    "reader-of-mine": (False, [MINE]),
    "reader-of-other": (False, [OTHER]),
    "reader-of-none": (False, []),
    "full-of-other": (True, [OTHER]),
    "full-of-mine": (True, [MINE]),
    "full": (True, None),
}
EVERYONE = {"owner", *KINDS}
FULL = {"owner", "full", "full-of-mine", "full-of-other"}
SEE_MINE = {"owner", "full", "full-of-mine", "reader", "reader-of-mine"}
DONE = (200, 201, 204, 303)
# A route that names no bed must be listed here, with those who may use it.
WITHOUT_A_BED = {
    "GET /": EVERYONE,
    "GET /api/v1/audit": FULL,
    "GET /api/v1/devices": EVERYONE,
    "GET /api/v1/feed": EVERYONE,
    "GET /api/v1/health": EVERYONE,
    "GET /metrics": EVERYONE,
    "GET /night.js": EVERYONE,
    "GET /openapi.json": EVERYONE,
    "GET /placement.js": EVERYONE,
    "GET /ward.js": EVERYONE,
    "HEAD /openapi.json": EVERYONE,
    "POST /logout": EVERYONE,
}


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    """Two beds, a token and a login of each kind, and `restore` to undo a change."""
    path = tmp_path_factory.mktemp("access") / "db"
    with instance(path) as portal:
        portal.fill().request("POST", f"/api/v1/devices/{MINE}/stays").raise_for_status()
        portal.now_s += 60
        secrets = {name: portal.add_token(name, *kind) for name, kind in KINDS.items()}
        secrets |= {"owner": TOKEN, "revoked": portal.add_token("revoked", full=True)}
        portal.ways = {name: [bearer(one), portal.sign_in(one)] for name, one in secrets.items()}
        portal.ways["stranger"] = [{}, bearer(TOKEN + "x")]
        tokens.revoke(portal.engine, "revoked", portal.now_s)
        with closing(sqlite3.connect(path)) as live, closing(sqlite3.connect(":memory:")) as copy:
            live.backup(copy)
            portal.restore = lambda: copy.backup(live)
            yield portal


def stored(portal):
    tables = [table for name, table in metadata.tables.items() if name != "audit"]
    with portal.engine.connect() as connection:
        return [connection.execute(select(table)).all() for table in tables]


def allowed_to(method, route):
    if "{device_id}" not in route:
        return WITHOUT_A_BED[f"{method} {route}"]
    assert route.startswith(("/devices/{device_id}", "/api/v1/devices/{device_id}"))
    return SEE_MINE if method == "GET" and not route.endswith("/erase") else SEE_MINE & FULL


@pytest.mark.parametrize(("method", "route"), ROUTES)
def test_every_route_against_every_kind_of_token(ward, method, route):
    allowed = allowed_to(method, route)
    path = route.format(device_id=MINE, session_id="s1", stay=2, format="csv")
    form = {"confirm": MINE} if method == "POST" else None
    ward.now_s += 60  # or the wrong tokens would add up to a 429
    ward.restore()
    before = stored(ward)
    for name, ways in ward.ways.items():
        beds = KINDS.get(name, (True, None))[1] if name in EVERYONE else []
        hidden = set() if beds is None else {MINE, OTHER} - set(beds)
        for headers in ways:
            response = ward.request(method, path, headers, data=form)
            if name not in EVERYONE:
                assert (response.status_code, "mel12-test" in response.text) == (401, False), name
            elif name not in allowed:
                assert response.status_code == 403, name
            else:
                assert response.status_code in ((200,) if method == "GET" else DONE), name
            if name in EVERYONE and route != "/openapi.json":  # a sign-in page holds its target
                assert not hidden & set(re.findall(r"bed-\d+", response.text)), name
            if method != "GET" and name in allowed:
                assert route in ("/logout", "/openapi.json") or stored(ward) != before, name
                ward.restore()
            elif method != "GET":
                assert stored(ward) == before, name
    assert stored(ward) == before


def test_a_route_that_the_guard_does_not_know_is_closed_to_lesser_tokens(tmp_path):
    with instance(tmp_path / "db") as portal:
        portal.app.add_api_route("/api/v1/new", lambda: "all beds", methods=["GET", "POST"])
        answers = {
            name: [portal.request(m, "/api/v1/new", headers).status_code for m in ("GET", "POST")]
            for name in ("reader", "full-of-mine", "full")
            for headers in [bearer(portal.add_token(name, *KINDS[name]))]
        }
    assert answers == {"reader": [200, 403], "full-of-mine": [403, 403], "full": [200, 200]}


def test_a_list_holds_the_tokens_beds_and_pages_within_them(database):
    with instance(database) as portal:
        headers = bearer(portal.fill().add_token("nurse", beds=[OTHER, "not-yet-there"]))
        response = portal.get("/api/v1/devices", headers, limit=1)
        assert ([bed["device_id"] for bed in response.json()], response.links) == ([OTHER], {})
        assert "Beds: 1 " in portal.get("/", headers).text
        assert portal.get("/api/v1/devices", bearer(portal.add_token("p", beds=[]))).json() == []
        items = portal.get("/api/v1/feed", headers).json()["items"]
        assert {item["payload"]["device_id"] for item in items} == {OTHER}
        # Whether a bed exists is not given away.
        there, absent = (portal.get(f"/api/v1/devices/{b}/sessions", headers) for b in (MINE, "x"))
        assert (there.status_code, there.text) == (absent.status_code, absent.text)


def test_revoking_ends_a_token_and_its_logins_on_every_instance(database):
    with instance(database) as one, instance(database) as two:
        secret, kept = one.add_token("nurse"), one.sign_in(one.add_token("doctor"))
        ways = [bearer(secret), one.sign_in(secret), two.sign_in(secret)]

        def answers():
            return {portal.get("/", way).status_code for portal in (one, two) for way in ways}

        assert answers() == {200}
        tokens.revoke(one.engine, "nurse", one.now_s)
        assert answers() == {401}
        one.add_token("nurse")
        assert answers() == {401}
        assert two.get("/", kept).status_code == 200


def test_a_named_tokens_login_ends_by_signing_out_or_in_a_day(tmp_path):
    with instance(tmp_path / "db") as portal:
        secret = portal.add_token("nurse")
        first, second = portal.sign_in(secret), portal.sign_in(secret)
        portal.request("POST", "/logout", first)
        assert [portal.get("/", login).status_code for login in (first, second)] == [401, 200]
        portal.now_s += LOGIN_S
        assert portal.get("/", second).status_code == 401


def test_nothing_in_the_database_lets_anybody_in(tmp_path):
    with instance(tmp_path / "db") as portal:
        secret = portal.add_token("nurse")
        cookie = portal.sign_in(secret)["Cookie"].partition("=")[2]
        portal.get(f"/api/v1/devices?token={secret}", bearer(secret))
        portal.get("/api/v1/devices", portal.sign_in(TOKEN))
        files = b"".join(path.read_bytes() for path in tmp_path.iterdir())
        assert b"nurse" in files
        assert not any(text.encode() in files for text in (secret[-24:], cookie, TOKEN))
        assert portal.get("/", bearer(tokens.hashed(secret.encode()))).status_code == 401


def test_a_revoked_neighbour_does_not_shut_a_named_token_out(tmp_path):
    with instance(tmp_path / "db") as portal:
        good, old = bearer(portal.add_token("good")), bearer(portal.add_token("old"))
        tokens.revoke(portal.engine, "old", portal.now_s)
        for _ in range(MAX_GUESSES_PER_MINUTE):
            portal.get("/metrics", old)
        assert [portal.get("/metrics", one).status_code for one in (old, good)] == [429, 200]


@pytest.mark.parametrize(("site", "status"), [("same-site", 403), ("same-origin", 200)])
def test_another_sites_page_cannot_change_anything(tmp_path, site, status):
    with instance(tmp_path / "db") as portal:
        portal.app.add_api_route("/change", lambda: "changed", methods=["POST"])
        headers = portal.sign_in(TOKEN) | {"Sec-Fetch-Site": site}
        assert portal.request("POST", "/change", headers).status_code == status
        assert portal.get("/", headers).status_code == 200


def test_a_short_token_works_with_a_warning_that_leaves_it_out(broker, tmp_path, monkeypatch):
    monkeypatch.setattr("support.portal.TOKEN", "s3cret")
    with Portal(broker.url, tmp_path / "db") as portal:
        wait_until(lambda: "SICRNN_PORTAL_TOKEN is short" in portal.log)
        assert portal.get("audit") == []
        assert "s3cret" not in portal.log


def test_openapi_has_every_route_of_the_api_and_the_answers_follow_it(ward):
    ward.restore()
    document = ward.get("/openapi.json").json()
    documented = {
        (method.upper(), route): operation
        for route, item in document["paths"].items()
        for method, operation in item.items()
    }
    assert documented.keys() == {one for one in ROUTES if one[1].startswith(("/api/", "/metrics"))}
    for (method, route), operation in documented.items():
        assert operation["security"] == [{"HTTPBearer": []}]
        assert "4XX" in operation["responses"], route
        path = route.format(device_id=MINE, session_id="s1", stay=2, format="csv")
        response = ward.request(method, path)
        ward.restore()
        content = operation["responses"][str(response.status_code)].get("content", {})
        if response.headers.get("Content-Type") == "application/json" and response.content:
            schema = content["application/json"]["schema"] | {"components": document["components"]}
            Draft202012Validator(schema).validate(response.json())


@pytest.mark.parametrize(
    ("page", "control"),
    [
        ("", '/erase"'),
        ("/sessions/s1", '/erase"'),
        ("/stays", '/erase"'),
        ("/stays", 'name="join"'),
        ("/stays", 'name="since"'),
    ],
)
def test_only_a_full_token_is_offered_a_change(ward, page, control):
    ward.restore()
    pages = [ward.get(f"/devices/{MINE}{page}", ward.ways[name][1]) for name in ("reader", "full")]
    assert [control in one.raise_for_status().text for one in pages] == [False, True]


def test_signing_out_after_the_login_ended_leads_back_to_the_ward(ward):
    form = ward.request("POST", "/logout", ward.ways["revoked"][1]).text
    assert 'name="target" value="/"' in form
