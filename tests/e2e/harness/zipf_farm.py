"""Eight proxies under a Zipf load, in which every byte of every reply is checked."""
import collections
import itertools
import random
import signal
import threading
import time

from .cache_peers import start_peer, wait_for_peers
from .caching import FRESH
from .client import Connection
from .waiting import wait_until

PROXIES = 8
CLIENTS = 8


def content_of(number):
    """Mostly a few KiB; every 50th is larger than a peer may send unasked."""
    chance = random.Random(number)
    return chance.randbytes(400_000 if number % 50 == 49 else chance.randint(0, 8000))


class ZipfFarm:
    """Each request goes to any of `serving`, as with a balancer that spreads freely."""

    def __init__(self, lab, objects, peers=True):
        self.lab, self.peers = lab, peers
        self.origin = lab.origin(
            lambda request: request.reply(content_of(int(request.path[1:])), headers=FRESH))
        self.weights = list(itertools.accumulate(1 / rank for rank in range(1, objects + 1)))
        self.serving = [self._start(wait=False) for _ in range(PROXIES)]
        for proxy in self.serving:
            proxy.wait_ready()
        if peers:
            wait_for_peers(*self.serving)
        self.distinct, self.failures, self.answered = set(), [], 0
        self._lock, self._in_flight = threading.Lock(), collections.Counter()

    def _start(self, **keywords):
        return start_peer(self.lab, self.origin, proxy={"cache": {"peers": self.peers}}, **keywords)

    def _get(self, connections, proxy, number):
        if proxy not in connections:
            connections[proxy] = Connection(proxy.plain_port)
        reply = connections[proxy].get(f"/{number}")
        if (reply.status, reply.body) != (200, content_of(number)):
            raise ValueError(f"{reply.status} with {len(reply.body)} bytes")

    def _visit(self, seed, goes_on):
        chance, connections = random.Random(seed), {}
        while goes_on():
            number = chance.choices(range(len(self.weights)), cum_weights=self.weights)[0]
            with self._lock:
                proxy = chance.choice(self.serving)
                self._in_flight[proxy] += 1
                self.distinct.add(number)
            try:
                self._get(connections, proxy, number)
            except Exception as error:
                self.failures.append(f"/{number} at {proxy.name}: {error!r}")
                connections.pop(proxy, None)
            with self._lock:
                self._in_flight[proxy] -= 1
                self.answered += 1
        for connection in connections.values():
            connection.close()

    def load(self, requests, meanwhile=lambda: None):
        """Makes at least so many requests, and goes on until `meanwhile` has returned."""
        goal, done = self.answered + requests, threading.Event()

        def goes_on():
            return not done.is_set() or self.answered < goal
        clients = [threading.Thread(target=self._visit, args=(goal + seed, goes_on))
                   for seed in range(CLIENTS)]
        for client in clients:
            client.start()
        try:
            meanwhile()
        finally:
            done.set()
            for client in clients:
                client.join()

    @property
    def fetches_per_object(self):
        return len(self.origin.requests) / len(self.distinct)

    def _await_requests(self, count):
        goal = self.answered + count
        wait_until(lambda: self.answered >= goal, "the load to go on")

    def _take_out(self):
        """Clients leave the proxy, but its peers know nothing and go on asking it."""
        with self._lock:
            proxy = self.serving.pop(0)
        wait_until(lambda: self._in_flight[proxy] == 0, "its clients to be answered")
        return proxy

    def kill_pause_and_add(self, requests_between):
        self._await_requests(requests_between)
        self._take_out().kill()
        self._await_requests(requests_between)
        paused = self._take_out()
        paused.signal(signal.SIGSTOP)
        time.sleep(0.6)  # longer than a silent peer is waited for
        self._await_requests(requests_between)
        paused.signal(signal.SIGCONT)
        added = self._start()
        with self._lock:
            self.serving += [paused, added]
        self._await_requests(requests_between)

    def failed_peer_requests(self):
        return sum(proxy.metric("tlsfarm_cache_peer_requests_total", result="failed")
                   for proxy in self.serving)
