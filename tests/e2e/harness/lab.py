"""Everything that one test starts, in one folder, with configs that work unless told otherwise.

    origin = lab.origin(lambda request: request.reply("hi", headers={"Cache-Control": "max-age=9"}))
    proxy = lab.proxy(origin, site={"prefetch": True}, proxy={"cache": {"memory": "8MiB"}})
    assert proxy.get("/a").text == "hi"

    repository = lab.repository(farm=lab.farm())     # each call of farm() is a new member
    member = lab.proxy(origin, farm=lab.farm())
    lab.wait_for_members(repository, member)
"""
import contextlib
import functools
import os
import subprocess

from .certs import Authority
from .client import Connection, tls_context
from .node import BINARY, TOKEN, TROUBLE, Node
from .origin import Origin, say_hello
from .ports import Ports
from .waiting import PATIENCE, wait_until

WORKERS = int(os.environ.get("TLSFARM_TEST_WORKERS", 1))  # for tests that name no number


def merged(base, changes):
    """Dicts merge key by key; None removes a key."""
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    both = {**base, **{key: merged(base.get(key), value) for key, value in changes.items()}}
    return {key: value for key, value in both.items() if value is not None}


class Front(Node):
    """A node that clients connect to: TLS on `port` and, on a proxy, plain HTTP on `plain_port`."""

    lab = port = plain_port = None

    @property
    def address(self):
        return f"127.0.0.1:{self.port}"

    @property
    def url(self):
        return f"https://localhost:{self.port}"

    @property
    def site(self):
        """The first site's config."""
        return self.config["proxy"]["sites"][0]

    def connect(self, context=None, **keywords):
        """Takes what Connection takes. The lab closes it, if the test does not."""
        return self.lab.closing(Connection(self.port, context or self.lab.context, **keywords))

    def connect_plain(self, **keywords):
        return self.lab.closing(Connection(self.plain_port, **keywords))

    def request(self, method, target, headers=None, body=None, **keywords):
        """On a connection of its own."""
        with self.connect(**keywords) as connection:
            return connection.request(method, target, headers, body)

    def get(self, target="/", headers=None, **keywords):
        return self.request("GET", target, headers, **keywords)


class Lab:
    def __init__(self, folder):
        self.folder = folder
        self.nodes, self.origins, self.members = [], [], []
        self._ports = Ports()
        self._cleanups = contextlib.ExitStack()
        self.token_file = folder / "admin.token"
        self.token_file.write_text(TOKEN + "\n")
        self.token_file.chmod(0o600)

    def port(self):
        return self._ports.take()

    def address(self):
        return f"127.0.0.1:{self.port()}"

    def closing(self, thing):
        """Calls thing.close() at the end, before the nodes are stopped."""
        self._cleanups.callback(thing.close)
        return thing

    @functools.cached_property
    def ca(self):
        return Authority(self.folder)

    @functools.cached_property
    def identity(self):
        """The certificate that proxies serve by default."""
        return self.ca.issue("localhost", "127.0.0.1", "::1", "a.test", "b.test", "*.x.test")

    @functools.cached_property
    def redis_identity(self):
        """For Redis's servers and their clients. It has a name, and no address."""
        return self.ca.issue("localhost")

    @functools.cached_property
    def context(self):
        return self.tls()

    def tls(self, version=None, **keywords):
        """A new client context that trusts the lab; see tls_context."""
        return tls_context(self.ca.cert, version, **keywords)

    @functools.cached_property
    def key_file(self):
        path = self.folder / "farm.key"
        path.write_text(os.urandom(32).hex() + "\n")
        path.chmod(0o600)
        return path

    def farm(self, **changes):
        """A `farm` section for a new member, which joins those before it by unicast. Its waits are
        long, so that a busy machine cannot turn a resumption into a full handshake."""
        self.members.append(self.address())
        return merged({"key_file": str(self.key_file), "listen": self.members[-1],
                       "join": list(self.members), "ack_wait": "1s", "lookup_wait": "1s"}, changes)

    def wait_for_members(self, *nodes):
        """Until each of the nodes sees all of them alive."""
        def agreed(node):
            alive = {one["name"] for one in node.status()["members"] if one["state"] == "alive"}
            return alive >= {one.name for one in nodes}
        wait_until(lambda: all(map(agreed, nodes)), "the members to see each other")

    def origin(self, handler=say_hello, where=None, **keywords):
        self.origins.append(Origin(where or self.port(), handler, **keywords))
        return self.origins[-1]

    def node(self, role, base, start=True, wait=True, prefix=(), environment=None, binary=BINARY,
             **changes):
        """Other keywords are top-level config keys, merged over the defaults and `base`."""
        config = {"name": f"{role}-{len(self.nodes) + 1}", "workers": WORKERS,
                  "drain_timeout": "200ms",
                  "admin": {"listen": self.address(), "token_file": str(self.token_file)}, **base}
        node = Front(self.folder, role, merged(config, changes), prefix, environment, binary)
        node.lab = self
        self.nodes.append(node)
        return node.start(wait) if start else node

    def site(self, origin, **changes):
        """`origin` is an Origin or a URL, or a list of those."""
        origins = origin if isinstance(origin, list) else [origin]
        return merged(self.identity.site(
            hosts=["localhost"], origins=[getattr(one, "url", one) for one in origins]), changes)

    def proxy(self, origin=None, site=None, **keywords):
        """One site for `origin`, changed by `site`; or give proxy={"sites": [...]}."""
        port, plain_port = self.port(), self.port()
        section = {"listen": [{"address": f"127.0.0.1:{port}"},
                              {"address": f"127.0.0.1:{plain_port}", "tls": False}],
                   "drain_delay": "0s", "sites": [self.site(origin, **site or {})]}
        node = self.node("proxy", {"proxy": section}, **keywords)
        node.port, node.plain_port = port, plain_port
        return node

    def repository(self, **keywords):
        return self.node("repository", {}, **keywords)

    def balancer(self, proxies, **keywords):
        port = self.port()
        backends = [{"address": one.address, "health": f"http://{one.admin_address}/ready"}
                    for one in proxies]
        section = {"listen": f"127.0.0.1:{port}", "interval": "200ms", "backends": backends}
        node = self.node("balancer", {"balancer": section}, **keywords)
        node.port = port
        return node

    def curl(self, *arguments, **keywords):
        return subprocess.run(
            ["curl", "-sS", "--noproxy", "*", "--cacert", self.ca.cert, *map(str, arguments)],
            capture_output=True, timeout=PATIENCE, **keywords)

    def __enter__(self):
        return self

    def __exit__(self, *unused):
        self._cleanups.close()
        with contextlib.ExitStack() as stack:
            stack.callback(self._check_logs)
            stack.callback(self._ports.release)
            for origin in self.origins:
                stack.callback(origin.stop)
            for node in self.nodes:
                stack.callback(node.wait_for_predecessors)
                if node.process:
                    stack.callback(node.stop)

    def _check_logs(self):
        logs = {node.name: node.log for node in self.nodes if node.log_path.exists()}
        for name, log in logs.items():
            assert not TROUBLE.search(log), f"{name}:\n{log[-8000:]}"
        for origin in self.origins:
            assert not origin.errors, origin.errors[0]
