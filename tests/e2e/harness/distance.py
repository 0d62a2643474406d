"""A farm whose datagrams pass through the test, which delays them or cuts a path."""
import collections
import contextlib
import select
import socket
import threading
import time

from .relay import Relay


class FarmNetwork:
    """Every member advertises an address of this network, which stands in for its own."""

    def __init__(self, lab, round_trip_s=0):
        self.lab, self.round_trip_s, self.cuts = lab, round_trip_s, set()
        self._fronts, self._ports, self._advertised = {}, {}, []
        self._is_open = True
        self._thread = threading.Thread(target=self._carry, daemon=True)
        self._thread.start()
        lab.closing(self)

    def farm(self, **changes):
        """As lab.farm."""
        port = self.lab.port()
        front = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        front.bind(("127.0.0.1", Relay(self.lab, port, self.round_trip_s).port))
        self._ports[front], self._fronts[port] = port, front
        self._advertised.append(f"127.0.0.1:{front.getsockname()[1]}")
        return self.lab.farm(**{"listen": f"127.0.0.1:{port}", "advertise": self._advertised[-1],
                                "join": list(self._advertised), **changes})

    def cut(self, node, *others):
        """Loses the datagrams between `node` and each of the others, both ways."""
        def port_of(one):
            return int(one.config["farm"]["listen"].rsplit(":", 1)[1])
        self.cuts |= {frozenset((port_of(node), port_of(other))) for other in others}

    def heal(self):
        self.cuts = set()

    def _carry(self):
        line = collections.deque()
        while self._is_open:
            wait_s = max(0, line[0][0] - time.monotonic()) if line else 0.05
            for front in select.select(list(self._ports), [], [], wait_s)[0]:
                data, (_, source) = front.recvfrom(65536)
                target = self._ports[front]
                if source in self._fronts and frozenset((source, target)) not in self.cuts:
                    line.append((time.monotonic() + self.round_trip_s / 2, source, target, data))
            while line and line[0][0] <= time.monotonic():
                _, source, target, data = line.popleft()
                with contextlib.suppress(OSError):
                    self._fronts[source].sendto(data, ("127.0.0.1", target))

    def close(self):
        self._is_open = False
        self._thread.join()
        for front in self._ports:
            front.close()
