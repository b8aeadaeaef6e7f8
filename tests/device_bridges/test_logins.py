"""Who the bridge lets in, and what it says of those that it turns away."""

import base64
import ipaddress

import pytest

from aggregator_service.protocol.chargers import MAX_BRIDGE_STATUS_BYTES, BridgeStatus
from aggregator_service.protocol.messages import decode
from device_bridges.bridge_status import StatusBoard
from device_bridges.charger_login import identity_in, is_trusted, login_refusal

KEY = "3aff80c3" * 4  # its first byte is a colon


def basic(login):
    return f"Basic {base64.b64encode(login).decode()}"


@pytest.mark.parametrize(
    ("path", "identity"),
    [
        ("/ocpp/RDAM%20123", "RDAM 123"),
        ("/RDAM+123/", "RDAM 123"),
        ("/a+b", "a+b"),
        ("/00:1A:2B", "00:1A:2B"),
        ("/00%3a1A%3A2B", "00:1A:2B"),
        ("/x/DE%2F7", "DE/7"),
        ("/x/DE/7", "DE/7"),
        ("/100%25", "100%"),
        ("/100%", "100%"),
        ("/S%C3%BCd", "Süd"),
    ],
)
def test_an_identity_is_found_however_it_is_spelt_and_logs_in_under_either_spelling(path, identity):
    names = identity_in(path, {identity, "a b"})
    assert names[0] == identity
    for name in names:
        assert login_refusal(basic(f"{name}:{KEY}".encode()), names, KEY) == ""


def test_a_key_is_taken_as_text_or_as_bytes_and_nothing_else_is():
    key = bytes.fromhex(KEY)
    for given in (KEY.encode(), KEY.upper().encode(), key, key.decode("latin-1").encode()):
        assert login_refusal(basic(b"a:b:" + given), ["a:b"], KEY) == ""
    for given in (b"", KEY[:20].encode(), key[1:], KEY.encode() + b"0"):
        assert login_refusal(basic(b"a:b:" + given), ["a:b"], KEY) == "the password is wrong"
    assert "user name" in login_refusal(basic(b"b:" + key), ["a:b"], KEY)
    assert "no password" in login_refusal("", ["a:b"], KEY)
    assert "cannot be read" in login_refusal("Basic ü", ["a:b"], KEY)


def test_only_a_direct_caller_on_a_trusted_network_is_trusted():
    networks = [ipaddress.ip_network("192.168.1.0/24")]
    addresses = ("192.168.1.7", "::ffff:192.168.1.7", "192.168.2.7", "127.0.0.1", "::1", None)
    assert [is_trusted(address, {}, networks) for address in addresses] == [True, True, False, False, False, False]
    assert not is_trusted("192.168.1.7", {"X-Forwarded-For": "203.0.113.1"}, networks)


def test_the_status_is_bounded_and_rate_limited_and_forgets():
    board = StatusBoard()

    def news(seconds):
        payload = board.news(seconds, 1000 * seconds)
        return payload and decode(payload, BridgeStatus, MAX_BRIDGE_STATUS_BYTES).turned_away

    assert news(0) == ()
    for identity in ("a", "b", "a"):
        board.turn_away(identity, identity, "10.0.0.1", 1)
    for number in range(500):
        board.turn_away(f"{number}\x1b" + "😀" * 5000, "", "10.0.0.2", 1)
    board.let_in("b")
    assert news(1) is None
    first, *unknown = news(2)
    assert (first.charger, first.why, first.attempts, len(unknown)) == ("a", "wrong_password", 2, 20)
    assert all(entry.identity.isprintable() and entry.why == "unknown_id" for entry in unknown)
    assert (news(60), news(1801)) == (None, ())
