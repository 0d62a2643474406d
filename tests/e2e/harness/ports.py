"""Hands out loopback ports that no other test, in any process, will be given."""
import random
import socket


class Ports:
    def __init__(self):
        self._claims = []

    def take(self):
        """A port that is free for TCP and UDP, below those that the kernel gives to clients."""
        for _ in range(500):
            port = random.SystemRandom().randrange(12000, 32000)
            claim = socket.socket(socket.AF_UNIX)
            try:
                claim.bind(f"\0tlsfarm-test-port-{port}")
                for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                    with socket.socket(socket.AF_INET, kind) as probe:
                        probe.bind(("127.0.0.1", port))
            except OSError:
                claim.close()
                continue
            self._claims.append(claim)
            return port
        raise RuntimeError("no free port")

    def release(self):
        for claim in self._claims:
            claim.close()
