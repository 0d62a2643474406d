"""A UDP relay between one QUIC client and a server, which can give the client a new address.

    nat = lab.closing(Nat(balancer.port))
    nat.move_after(100_000, source="127.0.0.9", port=other_balancer.port)
    gtlsclient(nat.port, "/large")
"""
import contextlib
import random
import select
import socket
import threading

from .waiting import wait_until


def _bound(host):
    made = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    made.bind((host, 0))
    return made


class Nat:
    """It passes only what comes from the address that it sends to. `last_sent` is the client's
    latest datagram. It drops the share `loss` of them each way."""

    def __init__(self, port, host="127.0.0.1", source="127.0.0.1", loss=0):
        self.relayed_bytes, self.moves, self.last_sent = 0, 0, b""
        self._host, self._loss, self._chance = host, loss, random.Random(1)
        self._inside, self._outside, self._client = _bound("127.0.0.1"), None, None
        self.port = self._inside.getsockname()[1]
        self._planned, self._is_closing = [], False
        self._connect(source, port)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def move_after(self, relayed_bytes, source, port):
        """The move comes with the client's next datagram after so many bytes, both ways together.
        What is then on its way to the old address is lost."""
        self._planned.append((relayed_bytes, source, port))

    def nudge(self):
        """Sends a packet for the client's connection, as the client will sooner or later."""
        wait_until(lambda: self.last_sent[0] < 0x80, "a short header")
        self._outside.send(self.last_sent[:18] + bytes(30))

    def close(self):
        self._is_closing = True
        self._thread.join()
        self._inside.close()
        self._outside.close()

    def _connect(self, source, port):
        if self._outside:
            self._outside.close()
        self._outside = _bound(source)
        self._outside.connect((self._host, port))

    def _passes(self, datagram):
        self.relayed_bytes += len(datagram)
        return self._chance.random() >= self._loss

    def _run(self):
        while not self._is_closing:
            ready = select.select([self._inside, self._outside], [], [], 0.02)[0]
            with contextlib.suppress(ConnectionRefusedError):
                if self._outside in ready and self._passes(datagram := self._outside.recv(65536)):
                    self._inside.sendto(datagram, self._client)
                if self._inside in ready:
                    self._relay_from_client()

    def _relay_from_client(self):
        self.last_sent, self._client = self._inside.recvfrom(65536)
        if self._planned and self.relayed_bytes >= self._planned[0][0]:
            self._connect(*self._planned.pop(0)[1:])
            self.moves += 1
        if self._passes(self.last_sent):
            self._outside.send(self.last_sent)
