"""The real scripts, wheel and inference, in a folder that stands for the board's root."""

import hashlib
import json
import os
import re
import shutil
import signal
import subprocess
import zipfile

import pytest
import yaml

from sicrnn.edge.settings import load_settings
from sicrnn.firmware_bridge.provision.ondevice import install
from sicrnn.firmware_bridge.provision.ownwheel import WHEEL_NAME
from support.mosquitto import Mosquitto
from support.provision import AWKWARD, PUBLIC_KEY, check, flash, stock_card, this_machine, tree


@pytest.fixture
def bundle(tmp_path):
    assert flash(*this_machine(tmp_path), "--bundle", tmp_path / "my bundle") == 0
    return tmp_path / "my bundle/sicrnn"


@pytest.fixture
def run_installer(system, monkeypatch):
    """Runs it in this process, where its waits can be skipped."""
    for name, value in system.environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(install.time, "sleep", lambda _: None)
    for module, name in ((os, "sync"), (os, "umask"), (signal, "signal")):
        monkeypatch.setattr(module, name, lambda *_: None)
    return lambda bundle, *flags: install.main(list(flags), bundle)


def edit(bundle, version=None, files=(), **changes):
    """Make `bundle` another release."""
    manifest = json.loads((bundle / "bundle.json").read_text()) | changes
    for name, text in dict(files).items():
        with zipfile.ZipFile(bundle / "wheels" / WHEEL_NAME, "a") as wheel:
            wheel.writestr(name, text)
    manifest["version"] = version or manifest["version"]
    for name in manifest["files"]:
        manifest["files"][name] = hashlib.sha256((bundle / name).read_bytes()).hexdigest()
    (bundle / "bundle.json").write_text(json.dumps(manifest, indent=1))


def releases(system):
    return sorted(path.name.split("-")[0] for path in system.root.glob("opt/sicrnn/releases/*"))


def current(system):
    return (system.root / "opt/sicrnn/current").resolve().name.split("-")[0]


def test_a_first_boot_ends_with_a_running_monitor_and_no_secrets_on_the_card(
    system, tmp_path, monkeypatch
):
    card, root = stock_card(system.root / "boot/firmware"), system.root
    (tmp_path / "id.pub").write_text(PUBLIC_KEY)
    monkeypatch.setenv("SICRNN_PASSWORD", f"secret {AWKWARD}")
    monkeypatch.setenv("SICRNN_WIFI_PASSWORD", "a" * 64)
    with Mosquitto(tmp_path, passwords={"me": f"secret {AWKWARD}"}) as broker:
        options = ("--broker", broker.url, "--username", "me", "--ssh-key", tmp_path / "id.pub")
        wifi = ("--wifi-ssid", AWKWARD, "--wifi-country", "FR")
        assert flash(*this_machine(tmp_path), "--boot-dir", card, *options, *wifi) == 0
        assert system.sh(card / "sicrnn/firstboot.sh").returncode == 0
        (root / "proc").mkdir()
        shutil.copy(card / "cmdline.txt", root / "proc/cmdline")
        assert not (card / "sicrnn").exists()
        assert (root / "var/lib/sicrnn-setup").stat().st_mode & 0o777 == 0o700
        done = system.sh(root / "var/lib/sicrnn-setup/setup.sh")
    log = (card / "sicrnn-setup.log").read_text()
    assert done.returncode == 0, log
    assert "gives its known answers" in log and "round trip in" in log and "Done:" in log
    assert not re.search(b"secret Zo|a{64}", b"".join(filter(None, tree(card).values())))
    assert not (root / "var/lib/sicrnn-setup").exists()

    settings = load_settings({"config": root / "etc/sicrnn/sicrnn.toml"}, {})
    assert settings.to_broker().password == f"secret {AWKWARD}"
    assert settings.password_file.stat().st_mode & 0o777 == 0o640
    connection = root / "etc/NetworkManager/system-connections/sicrnn.nmconnection"
    assert connection.stat().st_mode & 0o777 == 0o600
    assert (root / "home/pi/.ssh/authorized_keys").read_text().strip() == PUBLIC_KEY
    assert "=14" in (root / "etc/systemd/system.conf.d/sicrnn-watchdog.conf").read_text()
    calls = "\n".join(system.calls)
    assert re.search(r"(?s)useradd --system.*nologin sicrnn.*install .*alsa-utils\n", calls)
    assert "pyaudio" not in calls
    assert re.search(r"(?s)chown -R sicrnn:sicrnn \S+/var/lib/sicrnn\n.*runuser", calls)
    assert "rfkill unblock wifi\nnmcli radio wifi on" in calls
    assert "userconf pi \n" in calls and "--groups audio sicrnn" in calls
    assert "systemctl enable sicrnn.service\nsystemctl restart sicrnn.service" in calls


def test_cloud_inits_command_moves_the_key_and_a_refusal_is_logged(system, monkeypatch):
    card = stock_card(system.root / "boot/firmware", cloud_init=True)
    monkeypatch.setenv("SICRNN_WIFI_PASSWORD", "a" * 64)
    assert flash("--boot-dir", card, "--wifi-ssid", "home", "--wifi-country", "FR") == 0
    edit(card / "sicrnn", systems=[{"title": "A future OS", "python": "3.99", "glibc": "2.99"}])
    ((shell, *arguments, script),) = yaml.safe_load((card / "user-data").read_text())["bootcmd"]
    for _ in range(2):  # it runs at every boot
        assert shell == "sh" and system.sh(*arguments, f"{system.root}{script}").returncode == 0
    assert system.calls.count("systemctl --no-block start sicrnn-setup.service") == 1
    assert system.sh(system.root / "var/lib/sicrnn-setup/setup.sh").returncode == 2
    assert b"a" * 64 not in b"".join(filter(None, tree(card).values()))
    network = yaml.safe_load((card / "network-config").read_text())
    assert network == {"network": {"config": "disabled"}}
    assert re.search(r"Not installed: .*\n +A future OS", (card / "sicrnn-setup.log").read_text())
    # Nor is the radio touched, because this kernel was given no country.
    assert not any("ssh" in call or "wifi" in call for call in system.calls)


def test_a_power_cut_while_the_card_is_erased_costs_neither_settings_nor_secrecy(system):
    card = stock_card(system.root / "boot/firmware", cloud_init=True)
    assert flash("--boot-dir", card, "--broker", "mqtt://me:hunter2@broker.invalid") == 0
    edit(card / "sicrnn", systems=[])
    ((_, *arguments, script),) = yaml.safe_load((card / "user-data").read_text())["bootcmd"]
    cut = system.root / "stand-ins/rm"
    cut.write_text(f'#!/bin/sh\n[ "$2" != "{card}/sicrnn" ] || exit 1\nexec /bin/rm "$@"\n')
    cut.chmod(0o755)
    assert system.sh(*arguments, f"{system.root}{script}").returncode == 1
    cut.unlink()
    assert system.sh(*arguments, f"{system.root}{script}").returncode == 0
    setup = system.root / "var/lib/sicrnn-setup"
    assert (setup / "etc/password").read_bytes() == b"hunter2\n"
    system.sh(setup / "setup.sh")
    assert not (card / "sicrnn").exists()


def test_systemd_accepts_the_units_and_rates_the_monitor_as_confined(trixie, tmp_path):
    assert flash("--boot-dir", trixie) == 0
    unit = tmp_path / "sicrnn.service"
    text = (trixie / "sicrnn/sicrnn.service").read_text()
    unit.write_text(text.replace("/opt/sicrnn/current/bin/sicrnn", shutil.which("true")))
    # The groups of system calls that systemd 237 knows, of which the unit may forbid any.
    known = "cpu-emulation debug keyring module mount obsolete privileged raw-io reboot swap"
    (groups,) = re.findall(r"(?m)^SystemCallFilter=~(.*)", text)
    assert {group.removeprefix("@") for group in groups.split()} <= set(known.split())
    setup = shutil.copy(trixie / "sicrnn/sicrnn-setup.service", tmp_path)
    assert "sicrnn" not in check("systemd-analyze", "verify", unit, setup)
    check("systemd-analyze", "security", "--offline=true", "--threshold=30", unit)


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_upgrades_keep_nights_and_settings_and_bad_ones_change_nothing(
    bundle, system, run_installer, capsys
):
    root = system.root
    assert run_installer(bundle) == 0
    nights, settings = root / "var/lib/sicrnn/outbox.db", root / "etc/sicrnn/sicrnn.toml"
    nights.write_text("a night")
    (root / "var/log/journal/machine").mkdir(parents=True)
    (root / "var/log/journal/machine/system.journal").touch()
    settings.write_text(settings.read_text() + "keep_nights = 7\n")

    edit(bundle, "8.0.0")
    assert run_installer(bundle) == 0
    assert current(system) == "8.0.0" and "keep_nights = 7" in settings.read_text()
    assert "--replace-settings" in capsys.readouterr().out
    stops = system.calls.count("systemctl stop sicrnn.service")
    assert run_installer(bundle) == 0  # the same again does not interrupt the monitor
    assert system.calls.count("systemctl stop sicrnn.service") == stops

    # This one passes its self-test, migrates the nights, and then does not start.
    edit(bundle, "9.0.0")
    system.fail("systemctl", "^restart")
    (root / "on-failure").write_text(f"echo migrated >'{nights}'; touch '{nights}-wal'")
    assert run_installer(bundle, "--replace-settings") == 1
    assert "Rolled back to 8.0.0" in capsys.readouterr().out
    assert current(system) == "8.0.0" and "keep_nights = 7" in settings.read_text()
    assert tree(nights.parent) == {"outbox.db": b"a night"}
    assert system.calls[-1] == "systemctl --no-block restart sicrnn.service"

    # This one has a damaged model.
    edit(bundle, files={"sicrnn/edge/inference/models/mel12.tflite": "damaged"})
    before = len(system.calls)
    assert run_installer(bundle) == 2
    assert "self-test failed" in capsys.readouterr().err
    assert not any("systemctl" in call for call in system.calls[before:])
    assert releases(system) == ["8.0.0"]
    command = [root / "usr/local/bin/sicrnn", "doctor", "--only", "model", "--config", settings]
    subprocess.run(command, check=True)

    edit(bundle, "7.9.0")
    assert run_installer(bundle) == 2 and "a newer sicrnn" in capsys.readouterr().err


@pytest.fixture
def installed(bundle, system, run_installer, monkeypatch):
    """The settings file of a device that runs `bundle`, without the slow steps."""
    monkeypatch.setattr(install.Installer, "doctor", lambda *_, **__: "")
    monkeypatch.setattr(install, "NOT_COMPILED", ".")
    assert run_installer(bundle) == 0
    return system.root / "etc/sicrnn/sicrnn.toml"


def test_the_same_bundle_can_replace_edited_settings(bundle, installed, run_installer, system):
    for _ in range(2):
        installed.write_text(installed.read_text() + "threshold = 0.9\n")
        system.fail("systemctl", "^restart sicrnn")
        assert run_installer(bundle, "--replace-settings") == 1
        assert "threshold" in installed.read_text()
        assert run_installer(bundle, "--replace-settings") == 0
        assert installed.read_bytes() == (bundle / "etc/sicrnn.toml").read_bytes()


def test_an_upgrade_does_not_take_bluetooth_from_an_oximeter(
    bundle, installed, run_installer, system, capsys
):
    plain = installed.read_text()
    installed.write_text(plain + 'oximeter = "c4:12:9a:0b:7e:55"\n')
    edit(bundle, "8.0.0")
    assert run_installer(bundle) == 2 and "with --bluetooth" in capsys.readouterr().err
    assert current(system) != "8.0.0"

    installed.write_text(plain + '# oximeter = "c4:12:9a:0b:7e:55"\noximeter = "/dev/ttyUSB0"\n')
    assert run_installer(bundle) == 0

    installed.write_text(plain + "oximeter='C4129A0B7E55'\n")
    assert run_installer(bundle) == 2
    manifest, bleak = json.loads((bundle / "bundle.json").read_text()), "wheels/bleak-3.1.whl"
    zipfile.ZipFile(bundle / bleak, "w").close()
    manifest["systems"][0]["wheels"].append(bleak)
    manifest["files"][bleak] = ""
    (bundle / "bundle.json").write_text(json.dumps(manifest))
    edit(bundle)
    assert run_installer(bundle) == 0


def test_a_first_boot_waits_for_the_network_and_a_person_does_not(system, run_installer, capsys):
    system.fail("apt-get", *["install"] * 23)
    with pytest.raises(install.Failure, match="apt-get went wrong"):
        install.install_packages(["alsa-utils"], forever=False)
    capsys.readouterr()
    install.install_packages(["alsa-utils"], forever=True)
    assert re.findall(r"Try (\d+)", capsys.readouterr().out) == ["1", "2", "4", "8", "16"]
    assert (system.root / "has-packages").exists()


def test_a_monitor_that_dies_just_after_starting_is_a_failure(system, run_installer):
    (system.root / "stand-ins/systemctl").write_text("#!/bin/sh\necho MainPID=$$\n")
    with pytest.raises(install.Failure, match="stopped soon"):
        install.start("restart")


@pytest.mark.parametrize(
    ("has_journal", "first_boot", "capped"),
    [(False, False, True), (True, True, True), (True, False, False)],
)
def test_a_journal_that_the_owner_keeps_is_not_cut_down(
    system, run_installer, has_journal, first_boot, capped
):
    (system.root / "var/log/journal/machine").mkdir(parents=True)
    if has_journal:
        (system.root / "var/log/journal/machine/system.journal").touch()
    install.keep_journal(system.root, first_boot)
    assert (system.root / "etc/systemd/journald.conf.d/60-sicrnn.conf").exists() == capped


def test_a_watchdog_that_the_os_has_armed_is_left_alone(system):
    theirs = system.root / "usr/lib/systemd/system.conf.d/40-rpi-enable-watchdog.conf"
    theirs.parent.mkdir(parents=True)
    theirs.write_text("[Manager]\nRuntimeWatchdogSec=1m\n")
    install.arm_watchdog(system.root, 14)
    assert not (system.root / "etc/systemd/system.conf.d").exists()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda b, _: edit(b, arch="riscv64"), "the bundle is for riscv64"),
        (lambda b, _: edit(b, format_version=2), "newer than this installer"),
        (lambda b, _: (b / "wheels" / WHEEL_NAME).write_text("cut"), "missing or changed"),
        (lambda b, _: (b / "bundle.json").write_text("{"), "damaged"),
        (lambda _, root: (root / "run/systemd/system").rmdir(), "does not run systemd"),
    ],
)
def test_refusals_change_nothing(bundle, system, run_installer, capsys, spoil, cause):
    spoil(bundle, system.root)
    assert run_installer(bundle) == 2 and cause in capsys.readouterr().err
    assert system.calls == [] and not (system.root / "opt").exists()
