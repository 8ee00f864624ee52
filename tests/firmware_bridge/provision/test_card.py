import configparser
import errno
import hashlib
import json
import os
import re
import shutil
from pathlib import Path

import pytest
import trustme
import yaml
from hypothesis import given
from hypothesis import strategies as st

from sicrnn.edge.inference import modelfile
from sicrnn.edge.settings import load_settings
from sicrnn.edge.textfile import read_toml
from sicrnn.firmware_bridge.provision.options import quoted, to_toml
from sicrnn.firmware_bridge.provision.volume import Folder
from support.provision import AWKWARD, CMDLINE, PUBLIC_KEY, check, flash, tree

SSID = AWKWARD
KEY = hashlib.pbkdf2_hmac("sha1", f" {AWKWARD} ".encode(), SSID.encode(), 4096, 32).hex()


@pytest.fixture
def everything(tmp_path, monkeypatch):
    monkeypatch.setenv("SICRNN_WIFI_PASSWORD", f" {AWKWARD} ")
    (tmp_path / "password").write_text(f"secret {AWKWARD}\r\n", "utf-8-sig")
    (tmp_path / "id.pub").write_text(PUBLIC_KEY + "\r\n", "utf-8")
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
    shutil.copy(modelfile.locate("mel12"), tmp_path / "mine.tflite")
    return (
        *("--wifi-ssid", SSID, "--wifi-country", "de", "--wifi-hidden", "--audio", "i2s", "--gpio"),
        *("--ssh-key", tmp_path / "id.pub", "--timezone", "Europe/Berlin", "--hostname", "Ward-3"),
        *("--broker", "mqtts://broker.invalid", "--ca-file", tmp_path / "ca.pem"),
        *("--username", AWKWARD, "--password-file", tmp_path / "password"),
        *("--model", tmp_path / "mine.tflite"),
    )


def pythons(card):
    return [s["python"] for s in json.loads((card / "sicrnn/bundle.json").read_text())["systems"]]


def test_three_options_make_a_firstrun_card(bookworm):
    assert flash("--boot-dir", bookworm) == 0
    assert (bookworm / "cmdline.txt").read_text() == CMDLINE.strip() + (
        " systemd.run=/boot/firstrun.sh systemd.run_success_action=reboot"
        " systemd.unit=kernel-command-line.target\n"
    )
    # The OS's boot hook drops everything from the first line that matches this.
    kept = re.split(r"(?m)^.*rm.*firstrun\.sh$", (bookworm / "firstrun.sh").read_text())[0]
    assert "set_hostname bed-1" in kept and "firstboot.sh" in kept
    assert not (bookworm / "user-data").exists() and pythons(bookworm) == ["3.11"]
    settings = read_toml(bookworm / "sicrnn/etc/sicrnn.toml")
    assert (settings["device_id"], settings["microphone"]) == ("Bed_1", "USB")
    assert "button_pin" not in settings
    check("shellcheck", bookworm / "firstrun.sh", *bookworm.glob("sicrnn/*.sh"))


def test_a_card_of_unknown_age_carries_wheels_for_both_systems(bookworm):
    (bookworm / "issue.txt").write_text("Raspberry Pi reference 2025-10-01\n")
    assert flash("--boot-dir", bookworm) == 0
    assert pythons(bookworm) == ["3.13", "3.11"]


def test_wheels_for_another_system_than_the_cards_are_noted(bookworm, caplog):
    for name, noted in (("bookworm", False), ("trixie", True)):
        assert flash("--boot-dir", bookworm, "--os", name) == 0
        assert ("leave out --os" in caplog.text) == noted


def test_cloud_init_accepts_the_card_and_reads_back_awkward_text(trixie, everything, tmp_path):
    assert flash("--boot-dir", trixie, *everything) == 0
    assert "Valid" in check("cloud-init", "schema", "--config-file", trixie / "user-data")
    user_data = yaml.safe_load((trixie / "user-data").read_text())
    assert (user_data["hostname"], user_data["timezone"]) == ("ward-3", "Europe/Berlin")
    convert = ("devel", "net-convert", "-k", "yaml", "-D", "debian", "-O", "netplan")
    check("cloud-init", *convert, "-p", trixie / "network-config", "-d", tmp_path / "net")
    (netplan,) = (tmp_path / "net").rglob("*.yaml")
    network = yaml.safe_load(netplan.read_text())["network"]
    assert network["wifis"]["wlan0"]["access-points"] == {SSID: {"hidden": True, "password": KEY}}
    assert network["wifis"]["wlan0"]["regulatory-domain"] == "DE" and "eth0" in network["ethernets"]
    instance = yaml.safe_load((trixie / "meta-data").read_text())["instance-id"]
    assert (trixie / "cmdline.txt").read_text().endswith(f"regdom=DE ds=nocloud;i={instance}\n")
    assert not (trixie / "firstrun.sh").exists() and pythons(trixie) == ["3.13"]


def test_the_monitor_reads_back_its_settings(bookworm, everything):
    assert flash("--boot-dir", bookworm, *everything) == 0
    etc = bookworm / "sicrnn/etc"
    settings = load_settings({"config": etc / "sicrnn.toml"}, {})
    broker = settings.to_broker()
    assert (broker.username, broker.password) == (AWKWARD, f"secret {AWKWARD}")
    assert (broker.ca_file, settings.model) == (etc / "ca.pem", str(etc / "model.tflite"))
    assert (settings.microphone, settings.button_pin) == ("googlevoicehat", 17)
    assert "[all]\ndtparam=i2s=on\ndtoverlay=google" in (bookworm / "config.txt").read_text()
    assert "python3-gpiozero" in (bookworm / "sicrnn/bundle.json").read_text()
    connection = configparser.ConfigParser()
    connection.read(bookworm / "sicrnn/wifi.nmconnection")
    assert bytes(map(int, connection["wifi"]["ssid"].split(";")[:-1])).decode() == SSID
    assert connection["wifi-security"]["psk"] == KEY
    check("shellcheck", bookworm / "firstrun.sh")


def test_the_wifi_key_is_the_standards_own_example(trixie, monkeypatch):
    monkeypatch.setenv("SICRNN_WIFI_PASSWORD", "password")
    assert flash("--boot-dir", trixie, "--wifi-ssid", "IEEE", "--wifi-country", "US") == 0
    assert "f42c6fc52df0ebef9ebb4b90b38a5f90" in (trixie / "network-config").read_text()


@pytest.mark.parametrize(
    ("ssid", "password", "doubted"),
    [
        ("Café 2", "pass wörd", False),
        ("Cafe\u0301 2", "password", True),
        ("Café\u00a02", "password", True),
        ("Café 2", "password ", True),
    ],
)
def test_wifi_text_that_is_not_what_it_looks_like_is_noted(
    trixie, monkeypatch, caplog, ssid, password, doubted
):
    monkeypatch.setenv("SICRNN_WIFI_PASSWORD", password)
    assert flash("--boot-dir", trixie, "--wifi-ssid", ssid, "--wifi-country", "FR") == 0
    assert ("type it again" in caplog.text) == doubted
    assert quoted(ssid) in (trixie / "network-config").read_text()


def test_a_schedule_without_a_time_zone_is_noted(trixie, caplog):
    for zone in (("--timezone", "Asia/Tokyo"), ()):
        assert flash("--boot-dir", trixie, "--schedule", "22:00-07:00", *zone) == 0
        assert ("without --timezone" in caplog.text) == (not zone)


def test_an_event_counter_travels_with_the_card(trixie, tmp_path, monkeypatch, capsys):
    graph, description = modelfile.unpack(modelfile.locate("mel12"))
    monkeypatch.chdir(tmp_path)
    for kind, status in (("window", 2), ("counter", 0)):
        Path("mine.tflite").write_bytes(modelfile.pack(graph, description | {"kind": kind}))
        assert flash("--boot-dir", trixie, "--event-counter", "mine.tflite") == status
    assert "cannot be --event-counter" in capsys.readouterr().err
    carried = Path(load_settings({"config": trixie / "sicrnn/etc/sicrnn.toml"}, {}).event_counter)
    assert carried.is_relative_to(trixie)
    assert carried.read_bytes() == Path("mine.tflite").read_bytes()


@given(st.text(st.characters(exclude_categories=["Cs"])))
def test_quoted_text_survives_yaml_and_toml(text):
    tomllib = pytest.importorskip("tomllib")
    assert yaml.safe_load(quoted(text)) == text
    assert tomllib.loads(to_toml({"name": text}).decode())["name"] == text


@pytest.mark.parametrize("name", ["bookworm", "trixie"])
def test_a_second_run_changes_nothing_and_new_options_replace_old(request, name, everything):
    card = request.getfixturevalue(name)
    assert flash("--boot-dir", card) == 0
    plain = tree(card)
    assert flash("--boot-dir", card, *everything) == 0
    full = tree(card)
    assert flash("--boot-dir", card, *everything) == 0
    assert tree(card) == full
    assert flash("--boot-dir", card) == 0
    # Wi-Fi that is on the card stays, as it would had the imager set it.
    differ = {name for name, _ in tree(card).items() ^ plain.items()}
    assert differ <= {"cmdline.txt", "network-config"}


def test_a_dry_run_shows_changes_without_secrets_and_makes_none(trixie, everything, capsys):
    before = tree(trixie)
    assert flash("--boot-dir", trixie, *everything, "--dry-run") == 0
    shown = "".join(capsys.readouterr())
    assert '+ hostname: "ward-3"' in shown and "create  sicrnn/etc/password" in shown
    assert KEY not in shown and "secret" not in shown and tree(trixie) == before


def test_what_the_imager_set_is_kept(trixie, bookworm):
    theirs = "#cloud-config\nhostname: mine\ntimezone: UTC\nbootcmd:\n  - date\nssh_pwauth: true"
    (trixie / "user-data").write_text(theirs, "utf-8-sig", newline="\r\n")
    network = (trixie / "network-config").read_bytes()
    for _ in range(2):
        assert flash("--boot-dir", trixie, "--timezone", "Asia/Tokyo") == 0
    merged = yaml.safe_load((trixie / "user-data").read_text())
    assert (merged["hostname"], merged["timezone"]) == ("mine", "Asia/Tokyo")
    assert merged["ssh_pwauth"] and merged["bootcmd"][1:] == ["date"]
    assert (trixie / "network-config").read_bytes() == network
    check("cloud-init", "schema", "--config-file", trixie / "user-data")

    script = ["#!/bin/bash", "custom set_hostname mine", "rm -f /boot/firstrun.sh", "exit 0"]
    (bookworm / "firstrun.sh").write_text("\n".join(script))
    assert flash("--boot-dir", bookworm) == 0
    lines = (bookworm / "firstrun.sh").read_text().splitlines()
    assert "firstboot.sh" in lines.pop(2) and lines == script


def test_a_failure_at_any_step_leaves_the_card_as_it_was(bookworm, everything, monkeypatch):
    assert flash("--boot-dir", bookworm, "--username", "old") == 0
    before, real = tree(bookworm), Path.replace
    for failing in range(100):
        calls = iter(range(10_000))

        def replace(path, target, calls=calls, failing=failing):
            if bookworm in path.parents and next(calls) == failing:
                raise OSError(errno.EIO, "Input/output error")
            return real(path, target)

        monkeypatch.setattr(Path, "replace", replace)
        if flash("--boot-dir", bookworm, *everything) == 0:
            break
        assert tree(bookworm) == before
    assert 10 < failing < 99


def test_a_full_card_is_refused_before_and_during_writing(bookworm, monkeypatch, capsys):
    before = tree(bookworm)
    assert flash("--boot-dir", bookworm, "--dry-run") == 0
    with monkeypatch.context() as patch:
        patch.setattr(Folder, "free_bytes", lambda _: 1_000_000)
        assert flash("--boot-dir", bookworm) == 2
    assert "1 MB are left" in capsys.readouterr().err

    def no_space(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", no_space)
    assert flash("--boot-dir", bookworm) == 2 and tree(bookworm) == before


@pytest.mark.parametrize(
    ("files", "arguments", "cause"),
    [
        ({"cmdline.txt": ""}, (), "not the boot partition"),
        ({"kernel7.img": ""}, (), "a 32-bit system"),
        ({"issue.txt": "Raspberry Pi reference 2023-05-03"}, (), "too old"),
        ({"sicrnn/thesis.txt": "mine"}, (), "may not be ours"),
        ({"meta-data": "", "user-data": "#!/bin/sh\nreboot"}, (), "#cloud-config"),
        ({"meta-data": "", "user-data": "#cloud-config\nbootcmd: [a]"}, (), "bootcmd on one line"),
        ({}, ("--device-id", "a/b"), "device id"),
        ({}, ("--broker", "http://x"), "must look like mqtt://"),
        ({}, ("--hostname", "a b"), "host name"),
        ({}, ("--timezone", "Mars/Olympus"), "zone such as"),
        ({}, ("--audio", "i2c"), "must be usb or i2s"),
        ({}, ("--model", "mel99"), "no such model"),
        ({}, ("--wifi-ssid", "home"), "--wifi-country"),
        ({}, ("--wifi-ssid", "home", "--wifi-country", "GB"), "--wifi-open"),
        ({}, ("--wifi-ssid", "é" * 17), "at most 32 bytes"),
        ({"k": "-----BEGIN OPENSSH PRIVATE KEY-----"}, ("--ssh-key", "k"), "a private key"),
        ({"k": PUBLIC_KEY[:60]}, ("--ssh-key", "k"), "OpenSSH public keys"),
        ({"k": "no"}, ("--broker", "mqtts://broker.invalid", "--ca-file", "k"), "no PEM"),
        ({"k": "wifi_sid = 'x'"}, ("--config", "k"), "did you mean wifi_ssid"),
    ],
)
def test_refusals_take_one_line(bookworm, monkeypatch, capsys, files, arguments, cause):
    for name, text in files.items():
        (bookworm / name).parent.mkdir(exist_ok=True)
        (bookworm / name).write_text(text)
    monkeypatch.chdir(bookworm)
    before = tree(bookworm)
    assert flash("--boot-dir", bookworm, *arguments) == 2
    assert cause in capsys.readouterr().err.splitlines()[-1] and tree(bookworm) == before


def test_flags_beat_variables_which_beat_the_file(bookworm, tmp_path, monkeypatch):
    (tmp_path / "my.toml").write_text('keep-nights = 5\nthreads = 2\nschedule = "manual"\n')
    monkeypatch.setenv("SICRNN_THREADS", "3")
    monkeypatch.setenv("SICRNN_KEEP_NIGHTS", "6")
    assert flash("--boot-dir", bookworm, "--config", tmp_path / "my.toml", "--threads", 4) == 0
    found = read_toml(bookworm / "sicrnn/etc/sicrnn.toml")
    assert (found["schedule"], found["keep_nights"], found["threads"]) == ("manual", 6, 4)


def test_a_password_in_the_url_moves_to_its_own_file(bookworm):
    assert flash("--boot-dir", bookworm, "--broker", "mqtt://me:p%40ss@broker.invalid") == 0
    holders = [name for name, data in tree(bookworm).items() if data and b"p@ss" in data]
    assert holders == ["sicrnn/etc/password"]
    assert "p%40ss" not in (bookworm / "sicrnn/etc/sicrnn.toml").read_text()


def test_a_jetson_gets_a_bundle(tmp_path, capsys):
    assert flash("--board", "jetson-nano", "--boot-dir", tmp_path / "stick") == 0
    assert "sudo sh sicrnn/install.sh" in capsys.readouterr().out
    assert [path.name for path in (tmp_path / "stick").iterdir()] == ["sicrnn"]
    assert flash("--board", "jetson-nano", "--image", tmp_path / "x.img") == 2


@pytest.mark.parametrize("percent", [0, 60])
def test_the_gain_is_a_setting_on_the_card(trixie, percent):
    assert flash("--boot-dir", trixie, "--microphone-gain", percent) == 0
    assert f"microphone_gain = {percent}\n" in (trixie / "sicrnn/etc/sicrnn.toml").read_text()
