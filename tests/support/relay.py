"""A TCP relay on loopback that can go silent, as a dead router does: connections stay open and carry nothing."""

import contextlib
import select
import socket
import threading


class Relay:
    def __init__(self, target_port):
        self.silent = False
        self._target_port = target_port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._peers, self._dead, self._running = {}, set(), True
        self._thread = threading.Thread(target=self._run, daemon=True)

    def _run(self):
        while self._running:
            if self.silent:
                self._dead |= self._peers.keys()  # a connection that has been silent never recovers
            for ready in select.select([self._listener, *self._peers.keys() - self._dead], [], [], 0.02)[0]:
                with contextlib.suppress(OSError):
                    self._serve(ready)

    def _serve(self, ready):
        if ready is self._listener:
            near, far = ready.accept()[0], socket.create_connection(("127.0.0.1", self._target_port))
            self._peers |= {near: far, far: near}
        elif data := ready.recv(65536):
            self._peers[ready].sendall(data)
        else:
            self._dead |= {ready, self._peers[ready]}
            self._peers[ready].shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._running = False
        self._thread.join()
        for connection in (self._listener, *self._peers):
            connection.close()
