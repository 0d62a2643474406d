"""Proxies and balancers that speak HTTP/3, and an origin whose replies a test can hold up."""
import concurrent.futures
import contextlib
import hashlib
import queue
import random
import socket
import threading

from .http3 import gtlsclient, http3_proxy
from .waiting import PATIENCE, wait_until

LARGE = random.Random(1).randbytes(600_000)
TRUSTING = {"proxy_protocol_from": ["127.0.0.1"]}


def digest(body):
    return hashlib.sha256(body).hexdigest().encode()


class Pages:
    """/large is LARGE, and /held the same with a stop half way until `released` is set. /sum is the
    digest of an upload. Any other path names the proxy and the client's address."""

    def __init__(self, lab):
        self.origin = lab.origin(self._answer)
        self.holding, self.released = threading.Event(), threading.Event()
        self.holder = None  # the name of the proxy that last asked for /held
        self._pool = concurrent.futures.ThreadPoolExecutor()
        lab.closing(self)

    def close(self):
        self.released.set()
        self._pool.shutdown()

    def _answer(self, request):
        if request.path == "/held":
            self.holder = request.headers["X-Proxy"]
            request.head(headers={"Content-Length": len(LARGE)})
            request.send(LARGE[:1000])
            self.holding.set()
            self.released.wait(2 * PATIENCE)
            request.send(LARGE[1000:])
        elif request.path == "/large":
            request.reply(LARGE)
        elif request.path == "/sum":
            request.reply(digest(request.read()))
        else:
            request.reply(f"{request.headers['X-Proxy']} {request.headers['X-Forwarded-For']}")

    def hold(self, port, **keywords):
        """Starts to fetch /held, and returns the future of gtlsclient's result."""
        self.holding.clear()
        self.released.clear()
        future = self._pool.submit(gtlsclient, port, "/held", **keywords)
        assert self.holding.wait(PATIENCE)
        return future

    def finish(self, future):
        self.released.set()
        assert digest(future.result().bodies.get("held", b"")) == digest(LARGE)


class MockBackend:
    """Welcomes a balancer as a proxy does, and puts what it relays in `relayed`."""

    def __init__(self, port):
        self.address, self.relayed, self._is_silent = f"127.0.0.1:{port}", queue.Queue(), False
        self._sockets = contextlib.ExitStack()
        self._tcp = self._sockets.enter_context(socket.create_server(("127.0.0.1", port)))
        self.udp = self._sockets.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        self.udp.bind(("127.0.0.1", port))
        self.udp.settimeout(0.02)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def vanish(self):
        """As a host that is switched off: a full queue makes the kernel ignore connects."""
        self._is_silent = True
        self._thread.join()
        self._tcp.listen(0)

    def close(self):
        self.vanish()
        self._sockets.close()

    def _run(self):
        while not self._is_silent:
            with contextlib.suppress(TimeoutError):
                message, sender = self.udp.recvfrom(2000)
                if message[0] == 0x83:
                    self.udp.sendto(b"\x84" + message[1:15] + bytes(20) + b"\1" + bytes(4), sender)
                else:
                    self.relayed.put((message, sender))


def named_proxy(lab, pages, name, listener=None, **keywords):
    return http3_proxy(lab, pages.origin, listener, name=name,
                       site={"request_headers": {"set": {"X-Proxy": name}}}, **keywords)


def http3_balancer(lab, proxies, section=None, **keywords):
    """Returns once every proxy has answered it on UDP."""
    balancer = lab.balancer(proxies, balancer={"http3": True, **(section or {})}, **keywords)
    wait_until(lambda: all((one["state"], one["http3"]) == ("up", "up")
                           for one in balancer.status()["backends"]), "the backends' answers")
    return balancer


def whoami(port, **keywords):
    """The proxy's name, and the client's address as that proxy knows it."""
    return tuple(gtlsclient(port, "/who", **keywords).bodies["who"].decode().split())
