"""Scripted backends for a balancer: a TCP service, and a health URL that says what it is told."""
import json
import socket

from .waiting import PATIENCE, wait_until


def read_all(connection):
    return b"".join(iter(lambda: connection.recv(1 << 18), b""))


class Backend:
    """Unless given a `handler`, sends its address and a line end, then echoes."""

    def __init__(self, lab, handler=None, status=200, load=0.1, where=None, health_where=None):
        self.status, self.report = status, {"load": load}
        self.on_check = lambda: None
        self.service = lab.origin(handler or self._greet_and_echo, where, raw=True)
        self.health = lab.origin(self._answer_check, health_where)
        self.address = self.service.address

    @staticmethod
    def _greet_and_echo(connection):
        connection.sendall(("%s:%d\n" % connection.getsockname()).encode())
        while data := connection.recv(1 << 18):
            connection.sendall(data)

    def _answer_check(self, request):
        self.on_check()
        request.reply(json.dumps(self.report), self.status)

    def row(self, **keys):
        return {"address": self.address, "health": f"{self.health.url}/ready", **keys}

    def wait_for_checks(self, count):
        goal = len(self.health.requests) + count
        wait_until(lambda: len(self.health.requests) >= goal, f"{count} more health checks")

    def stop(self):
        self.service.stop()
        self.health.stop()


def start_balancer(lab, backends, node=None, **section):
    """`backends` are Backends or config rows; `node` has keywords for Lab.node."""
    rows = [one.row() if isinstance(one, Backend) else one for one in backends]
    defaults = {"backends": rows, "interval": "30ms", "check_timeout": "20s"}
    return lab.balancer([], balancer={**defaults, **section}, **node or {})


def dial(balancer, source="127.0.0.1"):
    """The lab closes it, if the test does not."""
    return balancer.lab.closing(
        socket.create_connection(("127.0.0.1", balancer.port), PATIENCE, (source, 0)))


def greeting(connection):
    """The address of the backend that answered, or "" if the connection was closed."""
    line = b""
    while not line.endswith(b"\n") and (byte := connection.recv(1)):
        line += byte
    return line.decode().strip()


def served_by(balancer, source="127.0.0.1"):
    with dial(balancer, source) as connection:
        return greeting(connection)


def standing(balancer, backend):
    return next(one for one in balancer.status()["backends"] if one["address"] == backend.address)


def buckets(balancer):
    return [one["buckets"] for one in balancer.status()["backends"]]


def wait_for_state(balancer, backend, state):
    wait_until(lambda: standing(balancer, backend)["state"] == state, f"state {state}")
