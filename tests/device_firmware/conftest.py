"""Fixtures for the firmware's tests: running sites, a TLS broker, and a board on a simulated USB port."""

import pytest

from aggregator_service.mqtt.broker_address import BrokerAddress
from gridhop import certificates
from tests.support.brokers import Broker
from tests.support.installations import install
from tests.support.probe import Probe
from tests.support.tools import PATIENCE_S, reserve_port
from tests.support.usb import Usb


@pytest.fixture
def sites(spawn, stack, tmp_path):
    """Starts the sites, and returns a probe that hears everything."""

    def start(port, only=("depot",), lease_seconds=2 * PATIENCE_S, **settings):
        config = install(tmp_path, port, lease_seconds=lease_seconds, **settings)
        probe = stack.enter_context(Probe(port, "#"))
        for site in only:
            spawn("serve", "-c", config, "--site", site)
        for site in only:
            probe.wait(f"sites/{site}/status")
        return probe

    return start


@pytest.fixture
def tls_broker(stack, tmp_path):
    """A broker with a certificate from `ours` for `named`, and its address for a board that trusts `trusted`."""

    def start(named, trusted):
        for authority in ("ours", "other"):
            certificates.issue(tmp_path / authority, [named])
        port, keys = reserve_port(), tmp_path / "ours"
        listener = f"listener {port} 127.0.0.1\ncertfile {keys}/broker.pem\nkeyfile {keys}/broker.key\n"
        broker = Broker("mosquitto", tmp_path / "broker", listener).start()
        stack.callback(broker.stop)
        return broker, BrokerAddress("127.0.0.1", port, tls=True, ca=tmp_path / trusted / "ca.pem")

    return start


@pytest.fixture
def power_on(board, stack):
    return lambda: stack.enter_context(Usb(board))
