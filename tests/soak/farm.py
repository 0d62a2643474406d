"""The nodes under soak, each on a test host of its own."""
import collections
import contextlib
import os
import re
import subprocess
from pathlib import Path

import content
from harness.acme import Pebble, certificate_status
from harness.client import Connection
from harness.grpc_service import Service
from harness.netns import FARM_PORT, Network
from harness.redis import Redis
from harness.waiting import wait_until

ADMIN_PORT = 9400
DRAIN_TIMEOUT = "25s"  # longer than a visit, which a balancer cannot ask to end
ACME_HOST = "renewed.test"
LIMIT_RATE, LIMIT_BURST = 1, 2  # of /limited, for all clients together
AMPLE_LIMIT = {"rate": "500/s", "burst": 500}  # no client comes near it
PIPES_PER_WORKER = 64  # FLOW_PIPE_LIMIT


class RedisNode(Redis):
    """Takes faults as a node does. It has the farm's port, so cutting a proxy off from the farm
    cuts it off from Redis."""

    name = role = "redis"

    def __init__(self, lab, host):
        super().__init__(lab, host=host, port=FARM_PORT, appendonly="yes")

    def signal(self, number):
        self.process.send_signal(number)

    def kill(self):
        self.close()

    def stop(self):
        self.process.terminate()
        self.process.wait()
        self.process = None


class Farm:
    """The `steady` nodes, one of each role, are never killed, so that a leak has time to show.
    `second_tier` is the repositories, or Redis. Certificates from Pebble last `certificate_s`.

    With `is_broken`, the guards are off, the limit refuses nobody, the gRPC service alters
    messages, and Pebble dies after the first certificate."""

    def __init__(self, lab, site, tier, certificate_s, is_broken):
        self.lab, self.net = lab, Network(lab)
        origin, front_host = site.open_origin(self.net), self.net.host()
        self.pebble = Pebble(lab, self.net.switch, at=self.net.ip_address(1),
                             names_at=front_host.ip_address,
                             certificateValidityPeriod=certificate_s)
        routes = self._routes(origin, is_broken)
        self.redis = RedisNode(lab, self.net.host()) if tier == "redis" else None
        self.repositories = [self._repository(f"repository-{letter}")
                             for letter in ("" if self.redis else "ab")]
        self.second_tier = self.repositories or [self.redis]
        self.proxies = [self._proxy(f"proxy-{letter}", origin, routes) for letter in "abc"]
        self.members = [*self.repositories, *self.proxies]
        for member in self.members:
            if not self.redis:
                member.config["farm"]["join"] = list(self.net.members)
            member.start(wait=False)
        for member in self.members:
            member.wait_ready()
        lab.wait_for_members(*self.members)
        self.balancer = self._balancer(front_host)
        self.steady = [self.balancer, self.proxies[0], *self.repositories[:1]]
        self.outside = self.net.host()
        self._add_acme_site(origin)
        # An upgraded proxy keeps one socket for its predecessor's datagrams. The gauges must count
        # that one from the start.
        self.proxies[0].upgrade()
        self.proxies[0].wait_for_predecessors()
        if is_broken:
            self.pebble.close()

    def _routes(self, origin, is_broken):
        users = self.lab.folder / "users"
        subprocess.run(["htpasswd", "-cbB", users, content.LOGIN, content.PASSWORD], check=True,
                       capture_output=True)
        service = Service(self.lab, f"unix:{self.lab.folder}/grpc", name=b"!" * is_broken)
        guards = [{"path": "/denied/", "deny": f"{self.net.ip_address(0)}/24"},
                  {"path": "/guarded/", "basic_auth": users,
                   "forward_auth": {"url": f"{origin.url}/verify", "copy_headers": ["X-User"]}}]
        return [*([] if is_broken else guards),
                {"path": "/limited", "rate_limit": {"rate": f"{LIMIT_RATE}/s", "burst": LIMIT_BURST,
                                                    "key": "all", "dry_run": is_broken}},
                {"path": "/private/", "bandwidth_limit": {"rate": "20MiB/s", "after": "32KiB"}},
                {"path": "/test.Service/", "origins": service.url, "pool": {"protocol": "http2"}}]

    def _add_acme_site(self, origin):
        """Only now can Pebble reach the proxies, through the balancer."""
        wait_until(lambda: all((one["state"], one["http3"]) == ("up", "up")
                               for one in self.balancer.status()["backends"]), "the backends")
        for proxy in self.proxies:
            proxy.config["proxy"]["sites"].append(
                {"hosts": [ACME_HOST], "acme": True, "origins": [origin.url]})
            answer = proxy.reload()
            assert answer.status == 200, answer.text
        wait_until(lambda: all(certificate_status(proxy, ACME_HOST)["state"] == "valid"
                               for proxy in self.proxies), "the first certificate")

    def _member(self, name):
        """The farm's waits are the defaults, not the lab's long ones."""
        farm = {"ack_wait": None, "lookup_wait": None}
        if self.redis:
            farm.update(redis=self.redis.url, listen=None, join=None, multicast=None)
        return {"name": name, "start": False, "farm": farm,
                "admin": {"listen": f"0.0.0.0:{ADMIN_PORT}"}, "drain_timeout": DRAIN_TIMEOUT}

    def _repository(self, name):
        return self.net.repository(repository={"path": name}, **self._member(name))

    def _proxy(self, name, origin, routes):
        """The site is several times the disk store, which is therefore always collecting."""
        return self.net.proxy(
            origin, workers=3, **self._member(name),
            site={"prefetch": True, "pool": {"idle_timeout": "2s"}, "compress": True,
                  "rate_limit": {**AMPLE_LIMIT, "key": "$cookie_user"}, "routes": routes,
                  "response_headers": {"set": {"Served-By": name}}},
            proxy={"listen": [{"address": "0.0.0.0:443", "proxy_protocol_from": "192.0.2.0/24",
                               "http3": True}],
                   "limits": {"handshakes_per_client": AMPLE_LIMIT},
                   "acme": {"accept_terms": True, "directory": self.pebble.directory,
                            "ca": self.lab.ca.cert, "path": f"{name}-acme", "retry": "500ms"},
                   "sessions": {"mode": "cache", "lifetime": "2m", "ticket_rotation": "10s"},
                   "cache": {"memory": "8MiB", "path": name, "size": "32MiB", "peers": True},
                   "access_log": "/dev/null", "drain_delay": "1s"})

    def _balancer(self, host):
        backends = [{"address": f"{proxy.host.ip_address}:443",
                     "health": f"http://{proxy.host.ip_address}:{ADMIN_PORT}/ready"}
                    for proxy in self.proxies]
        node = self.lab.node(
            "balancer", {"balancer": {"listen": "0.0.0.0:443", "proxy_protocol": True,
                                      "http3": True, "interval": "500ms", "backends": backends}},
            start=False, prefix=host.prefix, name="balancer", workers=2,
            drain_timeout=DRAIN_TIMEOUT, admin={"listen": f"0.0.0.0:{ADMIN_PORT}"})
        node.host = host
        node.dial_admin = lambda: Connection(host.dial(ADMIN_PORT))
        return node.start()

    def dial(self):
        return self.outside.dial(443, self.balancer.host.ip_address)


def heap_bytes(node):
    """Resident memory, less the mapped files, which the kernel pages in and out as it likes."""
    status = Path(f"/proc/{node.process.pid}/status").read_text()
    return int(re.search(r"RssAnon:\s*(\d+) kB", status)[1]) << 10


def descriptors(node):
    """What each one leads to."""
    targets = []
    for link in Path(f"/proc/{node.process.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            targets.append(os.readlink(link))
    return targets


def descriptor_kinds(node):
    """Counts them by their file, or for a TCP socket by its addresses and state."""
    rows = Path(f"/proc/{node.process.pid}/net/tcp").read_text().splitlines()[1:]
    sockets = {f"socket:[{row[9]}]": f"TCP {row[1]} to {row[2]}, state {row[3]}"
               for row in map(str.split, rows)}
    return collections.Counter(sockets.get(one) or re.sub(r":\[\d+\]", "", one)
                               for one in descriptors(node))


def descriptor_count(node):
    """Less the pipes that a balancer may keep for reuse."""
    targets = descriptors(node)
    pipe_ends = sum(target.startswith("pipe:") for target in targets)
    pooled = 2 * PIPES_PER_WORKER * node.config["workers"] if node.role == "balancer" else 0
    return len(targets) - min(pipe_ends, pooled)
