"""A plain paho client that records what it is delivered."""

import json
import threading
import time

import paho.mqtt.client as paho

from tests.support.tools import wait_for


class Probe:
    def __init__(self, port, *filters, login=None, ca=None):
        self.messages = []
        ready = threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.reconnect_delay_set(0.1, 0.2)
        if login:
            self.client.username_pw_set(*login)
        if ca:
            self.client.tls_set(str(ca))
        self.client.on_message = lambda _c, _d, message: self.messages.append((message.topic, bytes(message.payload)))
        self.client.on_subscribe = lambda *_: ready.set()
        self.client.on_connect = lambda client, *_: (
            client.subscribe([(f"gridhop/v1/{name}", 0) for name in filters]) if filters else ready.set()
        )
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        assert ready.wait(10), "the broker did not let the probe in"

    def subscribe(self, filters):
        """Any filters, not just ours, one at a time, since a broker may refuse some."""
        for name in filters:
            confirmed = threading.Event()
            self.client.on_subscribe = lambda *_, confirmed=confirmed: confirmed.set()
            self.client.subscribe(name)
            assert confirmed.wait(10)

    def send(self, topic, payload, retain=False):
        data = payload if isinstance(payload, bytes | str) else json.dumps(payload)
        self.client.publish(f"gridhop/v1/{topic}", data, retain=retain).wait_for_publish(10)

    def seen(self, topic):
        """Every message on a topic so far, decoded."""
        return [json.loads(data) for name, data in list(self.messages) if name == f"gridhop/v1/{topic}" and data]

    def wait(self, topic, condition=lambda _message: True, seconds=20):
        matches = lambda: [message for message in self.seen(topic) if condition(message)]  # noqa: E731
        return wait_for(matches, seconds, lambda: f"{topic}; the last were {self.seen(topic)[-3:]}")[-1]

    def ask(self, topic, payload, answer_topic):
        """Send until an answer comes, as a device does."""

        def answered():
            self.send(topic, payload)
            time.sleep(0.2)
            return self.seen(answer_topic)

        return wait_for(answered, what=lambda: answer_topic)[-1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()
