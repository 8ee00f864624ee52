import getpass
import queue
from contextlib import contextmanager

import pytest

from sicrnn.cli.main import main
from sicrnn.edge.delivery.broker import Broker
from sicrnn.edge.delivery.home_assistant import home_assistant_config
from sicrnn.edge.settings import load_settings
from support.mosquitto import DEADLINE_S, Collector, Mosquitto
from support.provision import AWKWARD, tree

QUOTED = '"' + AWKWARD.replace('"', '""') + '"'
BEDS = f"""Ward 3

Device ID;Board;Password;SSID;Wi-Fi password;Room
bed-1;;{QUOTED};{QUOTED};correct horse;12
bed.2;jetson-nano;;;;14
"""


class FleetBroker(Mosquitto):
    """Runs the generated files as they are."""

    def _lines(self):
        yield f"user {getpass.getuser()}"
        yield (self.out / "mosquitto/mosquitto.conf").read_text()

    def password(self, user):
        return (self.out / "passwords" / user).read_text().strip("\n")


def fleet(tmp_path, text, *arguments):
    (tmp_path / "beds.csv").write_text(text, "utf-8-sig", newline="\r\n")
    common = ("--board", "pi4", "--broker", "mqtt://broker.invalid", "--wifi-country", "IE")
    everything = ("fleet", tmp_path / "beds.csv", "--out", tmp_path / "out", *common, *arguments)
    return main(list(map(str, everything)))


@pytest.fixture
def broker(tmp_path):
    broker = FleetBroker(tmp_path, tls=True)
    broker.out = tmp_path / "out"
    certificate, key = broker.certificate("localhost", broker.host)
    where = (
        "--broker",
        broker.url,
        "--listen",
        broker.host,
        "--broker-dir",
        broker.out / "mosquitto",
    )
    tls = ("--ca-file", broker.ca_file, "--server-cert", certificate, "--server-key", key)
    assert fleet(tmp_path, BEDS, *where, *tls) == 0
    with broker:
        yield broker


def bed(broker, name):
    config = broker.out / "beds" / name / "sicrnn/etc/sicrnn.toml"
    return load_settings({"config": config}, {}).to_broker()


@contextmanager
def publisher(target):
    """Yields a function that publishes, and says whether the broker allowed it."""
    client, answers = target.client(), queue.Queue()
    client.on_connect = client.on_publish = lambda *given: answers.put(not given[3].is_failure)
    client.connect(target.host, target.port)
    client.loop_start()
    try:
        if not answers.get(timeout=DEADLINE_S):
            raise PermissionError
        yield lambda topic: client.publish(topic, "{}", 1) and answers.get(timeout=DEADLINE_S)
    finally:
        client.disconnect()
        client.loop_stop()


def test_each_device_is_confined_to_its_own_topics(broker):
    assert bed(broker, "bed-1").password == AWKWARD
    for own, other in (("bed-1", "bed.2"), ("bed.2", "bed-1")):
        with publisher(bed(broker, own)) as allowed:
            for kind in ("window", "event", "hour", "night", "status"):
                assert allowed(f"sicrnn/v1/{own}/{kind}")
                assert not allowed(f"sicrnn/v1/{other}/{kind}")
            assert allowed(home_assistant_config(own)[0])
            assert not allowed(home_assistant_config(other)[0])
            assert not allowed(f"sicrnn/v1/{own}/resend")
    for username, password in ((None, None), ("bed-1", "wrong")):
        stranger = Broker.parse(
            broker.url, ca_file=broker.ca_file, username=username, password=password
        )
        with pytest.raises(PermissionError), publisher(stranger):
            pass


def test_the_portal_reads_all_and_a_device_only_its_resends(broker):
    portal = {"username": "portal", "password": broker.password("portal")}
    with (
        Collector(broker, "$share/g/sicrnn/v1/+/window", **portal) as shared,
        Collector(broker, "#", username="bed-1", password=AWKWARD) as device,
        publisher(bed(broker, "bed.2")) as other,
        publisher(Broker.parse(broker.url, ca_file=broker.ca_file, **portal)) as as_portal,
    ):
        assert other("sicrnn/v1/bed.2/window") and not as_portal("sicrnn/v1/bed.2/window")
        assert as_portal("sicrnn/v1/bed.2/resend") and as_portal("sicrnn/v1/bed-1/resend")
        shared.wait(lambda: shared.messages)
        device.wait(lambda: device.messages)
        assert device.messages == [("sicrnn/v1/bed-1/resend", b"{}")]


def test_an_absent_portal_loses_nothing_across_a_restart(broker):
    portal = {"username": "portal", "password": broker.password("portal"), "client_id": "p"}
    Collector(broker, **portal).close()
    with publisher(bed(broker, "bed-1")) as allowed:
        assert all(allowed("sicrnn/v1/bed-1/window") for _ in range(1100))
    broker.restart()
    with Collector(broker, **portal) as seen:
        seen.wait(lambda: len(seen.messages) == 1100)


def test_the_doctor_passes_under_these_rules(broker):
    config = broker.out / "beds/bed.2/sicrnn/etc/sicrnn.toml"
    assert main(["doctor", "--only", "broker", "--config", str(config)]) == 0


def test_passwords_last_and_a_card_gets_the_beds_settings(tmp_path, trixie, caplog):
    out = tmp_path / "out"
    assert fleet(tmp_path, BEDS + "bed-3;;;;;\n") == 0
    first = tree(out / "passwords")
    assert len(set(first.values())) == 5 and "ignoring a column: 'Room'" in caplog.text
    one, three = (
        next(out.glob(f"beds/{name}/sicrnn/wheels/numpy*")) for name in ("bed-1", "bed-3")
    )
    assert one.samefile(three)
    assert all(path.stat().st_mode & 0o077 == 0 for path in out.rglob("*") if path.is_file())
    assert fleet(tmp_path, BEDS) == 0
    assert tree(out / "passwords") == first and "bed-3" not in (out / "mosquitto/acl").read_text()

    config = out / "beds/bed-1/flash.toml"
    assert main(["flash", "--config", str(config), "--boot-dir", str(trixie)]) == 0
    assert tree(trixie / "sicrnn/etc") == tree(out / "beds/bed-1/sicrnn/etc")
    assert "password:" in (trixie / "network-config").read_text()


def test_a_spreadsheets_numbers_are_read_and_beds_without_wifi_are_noted(tmp_path, caplog):
    assert fleet(tmp_path, "Bed;Threshold;Max disk (MB)\na;0,45;1.500\nb;;\n") == 0
    settings = load_settings({"config": tmp_path / "out/beds/a/sicrnn/etc/sicrnn.toml"}, {})
    assert (settings.threshold, settings.max_disk_mb) == (0.45, 1500)
    assert "(a and 1 more): without --wifi-ssid" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("device_id\n", "no beds"),
        ("name\nx\n", "no column called device_id"),
        ("device_id\na\nA\n", "line 3: id 'a' is on line 2 too"),
        ("device_id\na_b\na.b\n", "line 3: host 'a-b' is on line 2 too"),
        (
            "device_id,oximeter\na,C4:12:9A:0B:7E:55\nb,/dev/x\nc,/dev/x\nd,c4-12-9a-0b-7e-55\n",
            "line 5: oximeter 'C4:12:9A:0B:7E:55' is on line 2 too",
        ),
        ("device_id\nportal\n", "other users"),
        ("device_id\n../x\n", "line 2: device id"),
        ("device_id,board\na,pi4\nb,pi9\n", "line 3: pi9: not a board"),
        ("device_id,broker\na,\nb,mqtt://broker.invalid:1\n", "one broker"),
        ("device_id,broker\na,mqtts://broker.invalid\n", "--server-cert"),
    ],
)
def test_a_bad_file_writes_nothing(tmp_path, capsys, text, cause):
    assert fleet(tmp_path, text) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "out").exists()
