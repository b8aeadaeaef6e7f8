import pytest

from aggregator_service.settings.config import load_config
from gridhop.installation import template


def test_the_template_gives_each_site_its_own_routes(cli, tmp_path):
    cli("init")
    settings = load_config(tmp_path / "gridhop.toml").site_settings("depot")
    assert (settings.cap_w, settings.lease_ms) == (50_000, 30_000)
    assert [(route.to, route.ms, route.wh) for route in settings.routes] == [("mall", 900_000, 500)]


def test_init_does_not_overwrite(cli, tmp_path):
    mine = template().replace("mall", "quay")
    (tmp_path / "gridhop.toml").write_text(mine)
    cli("init")
    assert (tmp_path / "gridhop.toml").read_text() == mine
    assert "quay" in cli("user", "list").stdout


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("cap_kw = 50", "cap_kw = -1", "sites[0].cap_kw: expected a number >= 0"),
        ("cap_kw = 50", "cap_kw = nan", "sites[0].cap_kw"),
        ("cap_kw = 50", 'cap_kw = "50"', "sites[0].cap_kw: expected a number, got text"),
        ("cap_kw = 50", "capkw = 50", "sites[0].capkw: unknown key; did you mean 'cap_kw'?"),
        ("cap_kw = 50", "cap_kw 50", "line"),
        ('id = "mall"', 'id = "depot"', "sites[1].id: 'depot' appears twice"),
        ('id = "mall"', 'id = "a/+"', "sites[1].id: expected an id"),
        ('to = "mall"', 'to = "mal"', "routes[0].to: unknown site 'mal'; did you mean 'mall'?"),
        ('policy = "', 'policy = "x', "policy: unknown policy"),
        ("mqtt://", "http://", "broker.url: expected a URL"),
        ("mqtt://127.0.0.1", "mqtt://broker.example", "broker.url: broker.example is beyond loopback"),
        ("[broker]", '[broker]\nlisten = "0.0.0.0"', "broker.listen: 0.0.0.0 is beyond loopback"),
        ("# timetable", "timetable", "timezone: a timetable needs one"),
        ('# timezone = "Europe/Oslo"', 'timezone = "oslo"', "did you mean 'Europe/Oslo'?"),
        ('# timetable = [{ from = "17:00"', 'timetable = [{ from = "5pm"', "timetable[0].from: expected a time"),
        ('# meter = { topic = "tele', 'meter = { topic = "+', "sites[0].meter.topic: expected one topic"),
        ("format = 1", "format = 2", "format: this release reads format 1"),
    ],
)
def test_a_bad_configuration_names_the_field(cli, tmp_path, old, new, complaint):
    (tmp_path / "gridhop.toml").write_text(template().replace(old, new, 1))
    error = cli("serve", status=2).stderr
    assert "gridhop.toml: " in error
    assert complaint in error


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_configuration_opens_as_editors_save_it(tmp_path, encoding, line_end):
    (tmp_path / "plain.toml").write_text(template())
    (tmp_path / "other.toml").write_bytes(template().replace("\n", line_end).encode(encoding))
    assert load_config(tmp_path / "other.toml") == load_config(tmp_path / "plain.toml")
