"""Farms on either second tier, and the calls that tests of records share."""
from .redis import Redis, RedisCluster, WatchedRedis
from .waiting import wait_until


def serve_handle(request):
    """Cacheable under /cached; anywhere else, the session's handle."""
    if request.path.startswith("/cached"):
        request.reply("page", headers={"Cache-Control": "max-age=600", "Surrogate-Key": "pages"})
    else:
        request.reply(request.headers.get("Tlsfarm-Session", ""))


REDIS_TIERS = {"redis": Redis, "sentinel": WatchedRedis,
               "tls-cluster": lambda lab: RedisCluster(lab, tls=True)}


class Farm:
    """`tier` is "repositories", "peers", a key of REDIS_TIERS, or what one of those makes. With
    "sentinel" the master is killed once the first proxy has joined."""

    def __init__(self, lab, tier, repositories=1, **settings):
        self.lab, self.origin, self.nodes = lab, lab.origin(serve_handle), []
        self.settings = {"confirm_wait": "20s", **settings}
        self.tier, self.redis = tier, None if isinstance(tier, str) else tier
        if tier in REDIS_TIERS:
            self.redis = REDIS_TIERS[tier](lab)
        for _ in range(repositories if tier == "repositories" else 0):
            self.repository()

    def section(self, **changes):
        if self.redis:
            changes = {**self.redis.section, "listen": None, "join": None, **changes}
        return self.lab.farm(**{**self.settings, **changes})

    def _admit(self, node):
        self.nodes.append(node)
        self.lab.wait_for_members(*[one for one in self.nodes if one.process])
        if self.tier == "sentinel" and len(self.nodes) == 1:
            self.redis.kill_master()
            wait_for_master(node, self.redis.master)
        return node

    def repository(self, **keywords):
        return self._admit(self.lab.repository(farm=self.section(), **keywords))

    def proxy(self, farm=None, **keywords):
        return self._admit(self.lab.proxy(self.origin, farm=self.section(**farm or {}), **keywords))

    def proxies(self, count, **keywords):
        return [self.proxy(**keywords) for _ in range(count)]


class Visitor:
    """A client that offers its latest session wherever it goes."""

    def __init__(self, proxy, version="1.3", context=None):
        self.context, self.session = context or proxy.lab.tls(version), None
        self.resumes_on(proxy)

    def resumes_on(self, proxy):
        with proxy.connect(self.context, session=self.session) as connection:
            response = connection.get("/")
            assert response.status == 200
            self.handle, self.session = response.text, connection.session
            return connection.resumed

    def has_lost_session_on(self, proxy):
        """For awaiting a revocation, which gives 421 if it arrives just after a handshake."""
        with proxy.connect(self.context, session=self.session) as connection:
            status = connection.get("/").status
            assert status == 200 or (status == 421 and connection.resumed)
            if status == 200:
                self.session = connection.session
            return not connection.resumed


def put(node, path, value, ttl="10m", **headers):
    headers = {name.replace("_", "-"): text for name, text in headers.items()}
    return node.admin("PUT", f"/v1/state/{path}?ttl={ttl}", value, headers).status


def get(node, path):
    """The value, or else the status."""
    response = node.admin("GET", f"/v1/state/{path}")
    return response.body if response.status == 200 else response.status


def delete(node, path):
    return node.admin("DELETE", f"/v1/state/{path}").status


def order(node, route, **body):
    """A purge or a revocation: the names that confirmed it, and those still pending."""
    answer = node.admin("POST", f"/v1/{route}", body).json()
    return set(answer["confirmed"]), set(answer["pending"])


def names(nodes):
    return {node.name for node in nodes}


def is_hit(proxy, path="/cached"):
    return "; hit" in proxy.get(path).headers["Cache-Status"]


def warm(proxy, path="/cached"):
    wait_until(lambda: is_hit(proxy, path), f"{path} to be cached")


def trouble(node):
    return node.status()["farm"]["trouble"]


def wait_for_master(proxy, master):
    wait_until(lambda: f"name localhost:{master.port} as" in proxy.log and not trouble(proxy)
               and get(proxy, "255/absent") == 404, "the proxy to reach the new master")


def set_keys(key_file, keys, nodes):
    """One step of a change of farm key, made on every node and waited for."""
    key_file.write_text("".join(keys))
    for node in nodes:
        assert node.reload().status == 200
    wait_until(lambda: not any(node.status()["farm"]["changing_key"] for node in nodes),
               "the records to be under the first key")
