"""One MQTT connection through umqtt.simple. Any method may raise, and the connection must then be discarded."""

from umqtt import simple

from device_firmware import topics
from device_firmware.board.settings import Settings
from device_firmware.board.stream import Stream

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Any

    from device_firmware.move_rules import Neighbour

MAX_SUBSCRIPTIONS = 40  # enough for the routes and neighbours of two sites
MAX_PACKET_ID = 65_535
MESSAGES_A_CALL = 20
_REFUSALS = {4: "wrong user name or password", 5: "not authorised: check the user name and password"}


class Connection:
    def __init__(
        self, settings: Settings, boot: str, stream: Stream, on_message: "Callable[[str, bytes, bool], None]"
    ) -> None:
        self.stream = stream
        self._on_message = on_message
        self._keepalive_ms = settings.keepalive_s * 1000
        self._presence = topics.presence(settings.profile.device)
        self._inbox = topics.inbox(settings.profile.device)
        self._site = ""
        self._neighbours: Sequence[Neighbour] = ()
        self._subscribed: set[int] = set()  # hashes of the topics, since only their number matters
        self._pinged_ms = self._heard_ms = 0
        # umqtt makes its own socket, so the stream stands in for the socket module there.
        module: Any = simple
        module.socket = stream
        self._client = module.MQTTClient(
            ("gridhop-" + boot).encode(),  # an unguessable client id, so no other user can take over the session
            settings.host,
            settings.port,
            settings.username.encode() or None,
            settings.password.encode(),
            settings.keepalive_s,
        )
        self._client.set_callback(self._deliver)
        self._client.set_last_will(self._presence.encode(), b'{"online":false}')

    def open(self, now_ms: "Callable[[], int]") -> None:
        try:
            self._client.connect()
        except simple.MQTTException as error:
            raise OSError("the broker refused: " + _REFUSALS.get(error.args[0], str(error)))
        self._pinged_ms = self._heard_ms = now_ms()
        self.publish(self._presence, b'{"online":true}')
        self._subscribe(self._inbox)

    def follow(self, site: str, neighbours: "Sequence[Neighbour]") -> None:
        """Subscribe to the routes of `site` and to each new neighbour's status.

        Older umqtt cannot unsubscribe, so subscriptions that are no longer needed last until the connection ends.
        """
        if site and site != self._site:
            self._subscribe(topics.of_site(site, "routes"))
        for neighbour in neighbours:
            if neighbour not in self._neighbours:
                self._subscribe(topics.of_site(neighbour.site, "status"))
        self._site, self._neighbours = site, neighbours

    def publish(self, topic: str, payload: bytes) -> None:
        self._client.publish(topic.encode(), payload)
        self.stream.flush()

    def listen(self, now_ms: int) -> bool:
        """Deliver the received messages, and keep the connection alive. Returns whether any packet had arrived."""
        count = 0
        while count < MESSAGES_A_CALL and self.stream.has_packet():
            count += 1
            if self._client.wait_msg() not in (None, 0x30, 0x31):
                raise OSError("unexpected packet")
        if self.stream.heard:
            self.stream.heard, self._heard_ms = False, now_ms
        if now_ms - self._heard_ms > self._keepalive_ms:
            raise OSError("the broker has fallen silent")
        if now_ms - self._pinged_ms >= self._keepalive_ms // 3:
            self._pinged_ms = now_ms
            self._client.ping()
            self.stream.flush()
        return count > 0

    def _subscribe(self, topic: str) -> None:
        self._subscribed.add(hash(topic))
        if len(self._subscribed) > MAX_SUBSCRIPTIONS:
            raise OSError("reconnecting to drop old subscriptions")
        self._client.pid %= MAX_PACKET_ID  # umqtt never wraps its packet id
        self._client.subscribe(topic.encode())

    def _deliver(self, topic: bytes, payload: bytes) -> None:
        self._on_message(str(topic, "utf-8"), payload, self.stream.retained)
