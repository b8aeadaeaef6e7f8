"""A plain paho client that records what it is delivered."""

import json
import threading

import paho.mqtt.client as paho

from tests.support.tools import PATIENCE_S, keep_trying, wait_for


class Probe:
    def __init__(self, port, *filters, login=None, ca=None):
        self.messages, self._retained = [], set()
        ready = threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.reconnect_delay_set(0.1, 0.2)
        if login:
            self.client.username_pw_set(*login)
        if ca:
            self.client.tls_set(str(ca))
        self.client.on_message = self._hear
        self.client.on_subscribe = lambda *_: ready.set()
        self.client.on_connect = lambda client, *_: (
            client.subscribe([(f"gridhop/v1/{name}", 0) for name in filters]) if filters else ready.set()
        )
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        assert ready.wait(PATIENCE_S), "the broker did not let the probe in"

    def _hear(self, _client, _data, message):
        self.messages.append((message.topic, bytes(message.payload)))
        if message.retain:
            self._retained.add(message.topic)

    def subscribe(self, filters):
        """Any filters, not just ours, one at a time, since a broker may refuse some."""
        for name in filters:
            confirmed = threading.Event()
            self.client.on_subscribe = lambda *_, confirmed=confirmed: confirmed.set()
            self.client.subscribe(name)
            assert confirmed.wait(PATIENCE_S)

    def send(self, topic, payload, retain=False):
        data = payload if isinstance(payload, bytes | str) else json.dumps(payload)
        self.client.publish(f"gridhop/v1/{topic}", data, retain=retain).wait_for_publish(PATIENCE_S)

    def sync(self):
        """Returns once the broker has passed on all that this probe sent, and delivered all that it had for it."""
        confirmed = threading.Event()
        self.client.on_unsubscribe = lambda *_: confirmed.set()
        self.client.unsubscribe("nothing")
        assert confirmed.wait(PATIENCE_S), "the broker does not answer"

    def wait_retained(self, topic):
        """NATS stores a retained message some time after passing it on."""
        name = f"gridhop/v1/{topic}"
        keep_trying(lambda: self.subscribe([name]), lambda: name in self._retained, lambda: f"a retained {topic}")

    def seen(self, topic):
        """Every message on a topic so far, decoded."""
        return [json.loads(data) for name, data in list(self.messages) if name == f"gridhop/v1/{topic}" and data]

    def wait(self, topic, condition=lambda _message: True):
        matches = lambda: [message for message in self.seen(topic) if condition(message)]  # noqa: E731
        return wait_for(matches, what=lambda: f"{topic}; the last were {self.seen(topic)[-3:]}")[-1]

    def ask(self, topic, payload, answer_topic, condition=lambda _message: True):
        """Send until an answer comes, as a device does."""
        answers = lambda: [message for message in self.seen(answer_topic) if condition(message)]  # noqa: E731
        return keep_trying(lambda: self.send(topic, payload), answers, lambda: answer_topic)[-1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()
