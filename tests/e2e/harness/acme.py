"""Pebble, an ACME server for tests, on the loopback of a private network namespace. All that orders
from it runs in there too, so nothing can reach a real authority.

    pebble = Pebble(shared_lab)
    ca = pebble.front(lab)                  # what the proxies call; it can add ARI and faults
    proxy = ca.proxy("a.test")              # listens where Pebble validates
    ca.wait_until_served(proxy, "a.test")
"""
import base64
import json
import os
import re
import ssl
import subprocess

from cryptography import x509

from .client import Connection, tls_context
from .lab import merged
from .netns import Namespace, user_namespaces_work
from .waiting import PATIENCE, wait_until

TLS_PORT, HTTP_PORT = 443, 80  # where Pebble validates
ACME_PORT, MANAGEMENT_PORT, DNS_PORT, DNS_MANAGEMENT_PORT = 1400, 1500, 1053, 1055

DNS_PROGRAM = f"""#!/bin/sh
echo "$@" >>"$0.log"
[ "$1" = add ] && action=set || action=clear
exec curl -sS --noproxy '*' -d "{{\\"host\\": \\"$2.\\", \\"value\\": \\"$3\\"}}" \\
    http://127.0.0.1:{DNS_MANAGEMENT_PORT}/$action-txt
"""


def decode(text):
    return base64.urlsafe_b64decode(text + "==")


def encode(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def private_loopback(lab):
    made = lab.closing(Namespace(["unshare", "-Urnm" if user_namespaces_work() else "-nm"]))
    made.ip("link set lo up")
    return made


def start_inside(namespace, node):
    """Starts a node that was made with start=False."""
    admin_port = int(node.admin_address.rsplit(":", 1)[1])
    node.prefix = namespace.prefix
    node.dial_admin = lambda: Connection(namespace.dial(admin_port))
    return node.start()


class Pebble:
    """Every name resolves to `names_at`. `settings` go into its config."""

    def __init__(self, lab, namespace=None, at="127.0.0.1", names_at="127.0.0.1", **settings):
        self.lab, self.namespace, self.at = lab, namespace or private_loopback(lab), at
        self.directory = f"https://{at}:{ACME_PORT}/dir"
        self.log_path, config = lab.folder / "pebble.log", lab.folder / "pebble.json"
        identity = lab.ca.issue("localhost", at)
        config.write_text(json.dumps({"pebble": {
            "listenAddress": f"{at}:{ACME_PORT}",
            "managementListenAddress": f"{at}:{MANAGEMENT_PORT}",
            "certificate": str(identity.cert), "privateKey": str(identity.key),
            "httpPort": HTTP_PORT, "tlsPort": TLS_PORT, **settings}}))
        self._processes = []
        lab.closing(self)
        self._start("pebble-challtestsrv", "-defaultIPv4", names_at, "-defaultIPv6", "",
                    "-dns01", f"127.0.0.1:{DNS_PORT}", "-http01", "", "-https01", "",
                    "-tlsalpn01", "", "-management", f"127.0.0.1:{DNS_MANAGEMENT_PORT}")
        self._start("pebble", "-config", config, "-dnsserver", f"127.0.0.1:{DNS_PORT}")
        self.root = lab.folder / "pebble-root.pem"
        self.root.write_bytes(wait_until(
            lambda: self.call(MANAGEMENT_PORT, "GET", "/roots/0").read(), "Pebble to start"))
        wait_until(lambda: self.call(ACME_PORT, "GET", "/dir"), "Pebble's directory")
        self.context = tls_context(self.root)

    def _start(self, *command):
        environment = {"PATH": os.environ["PATH"], "PEBBLE_VA_NOSLEEP": "1",
                       "PEBBLE_AUTHZREUSE": "0", "PEBBLE_WFE_NONCEREJECT": "10"}
        with open(self.log_path, "ab") as log:
            self._processes.append(subprocess.Popen(
                [*self.namespace.prefix, *map(str, command)], stdout=log, stderr=log,
                env=environment))

    def call(self, port, *request):
        with Connection(self.namespace.dial(port, self.at), self.lab.context) as connection:
            return connection.request(*request)

    def issued(self):
        """How many certificates it has signed."""
        return self.log_path.read_text().count("Issued certificate serial")

    def front(self, lab):
        return Front(lab, self)

    def close(self):
        for process in self._processes:
            process.kill()
            process.wait()


class Front:
    """Stands between the proxies and Pebble, and records what passes.

    `intercept` is given each request, and answers it itself by returning (status, document,
    headers). `observe` is given each request and the body of Pebble's answer, before that is passed
    on, and may return another body. `directory_extras` are merged into the directory."""

    def __init__(self, lab, pebble):
        self.lab, self.pebble, self.namespace = lab, pebble, pebble.namespace
        self.intercept = self.observe = lambda *unused: None
        self.directory_extras, self.orders = {}, []
        self._issued_before = pebble.issued()
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(lab.identity.cert, lab.identity.key)
        self.server = self.serve(self._handle, tls=context)
        self.url, self.origin = self.server.url, self.serve()
        self.dns_program = lab.folder / "dns"
        self.dns_program.write_text(DNS_PROGRAM)
        self.dns_program.chmod(0o700)

    def serve(self, *handler, **keywords):
        listener = self.namespace.socket()
        listener.bind(("127.0.0.1", self.lab.port()))
        listener.listen(128)
        return self.lab.origin(*handler, where=listener, **keywords)

    def _handle(self, request):
        body = request.read()
        payload = json.loads(body)["payload"] if body else ""
        request.payload = json.loads(decode(payload)) if payload else None
        if own := self.intercept(request):
            return request.reply(json.dumps(own[1]), own[0], own[2])
        headers = {name: request.headers[name] for name in ("Host", "User-Agent", "Content-Type")
                   if name in request.headers}
        answer = self.pebble.call(ACME_PORT, request.method, request.target, headers, body or None)
        content = answer.read()
        if request.path == "/dir":
            content = json.dumps(merged(json.loads(content), self.directory_extras))
        if request.path == "/order-plz" and answer.status == 201:
            self.orders.append(request.payload)
        if answer.status < 400:
            content = self.observe(request, content) or content
        request.reply(content, answer.status, {
            name: answer.headers[name] for name in ("Location", "Replay-Nonce", "Content-Type")
            if name in answer.headers})

    def issued(self):
        return self.pebble.issued() - self._issued_before

    def site(self, *hosts):
        return {"hosts": list(hosts), "acme": True, "origins": [self.origin.url],
                "redirect_to_https": True}

    def proxy(self, *hosts, ports=(TLS_PORT, HTTP_PORT), acme=None, proxy=None, start=True,
              **keywords):
        """`ports` are for TLS and for plain HTTP; None takes two that Pebble does not call."""
        port, plain_port = ports or (self.lab.port(), self.lab.port())
        section = {
            "listen": [{"address": f"127.0.0.1:{port}"},
                       {"address": f"127.0.0.1:{plain_port}", "tls": False}],
            "drain_delay": "0s", "sites": [self.site(*hosts)],
            "acme": merged({"accept_terms": True, "directory": f"{self.url}/dir", "retry": "200ms",
                            "ca": str(self.lab.ca.cert), "path": f"acme-{len(self.lab.nodes)}"},
                           acme or {})}
        node = self.lab.node("proxy", {"proxy": merged(section, proxy or {})}, start=False,
                             **keywords)
        node.port, node.plain_port = port, plain_port
        return self.start(node) if start else node

    def start(self, node):
        return start_inside(self.namespace, node)

    def farm(self, count, *hosts, farm=None, **keywords):
        """Proxies behind a balancer that listens where Pebble validates. They learn of their sites
        by a reload, once they all know each other and the balancer serves."""
        addresses = [f"127.0.0.{11 + number}" for number in range(count)]
        port, plain_port = self.lab.port(), self.lab.port()
        proxies, wanted = [], []
        for address in addresses:
            node = self.proxy(*hosts, ports=(port, plain_port), start=False,
                              farm=(farm or self.lab.farm)(), **keywords)
            for listener in node.config["proxy"]["listen"]:
                listener["address"] = listener["address"].replace("127.0.0.1", address)
            wanted.append(node.config["proxy"]["sites"])
            node.config["proxy"]["sites"] = [self.lab.site(self.origin)]
            node.ip_address = address
            proxies.append(self.start(node))
        self.balancer = self.start(self.lab.node("balancer", {"balancer": {
            "listen": [f"127.0.0.1:{TLS_PORT}",
                       {"address": f"127.0.0.1:{HTTP_PORT}", "backend_port": plain_port}],
            "backends": [f"{address}:{port}" for address in addresses]}}, start=False))
        self.lab.wait_for_members(*proxies)
        for node, sites in zip(proxies, wanted):
            node.config["proxy"]["sites"] = sites
            assert node.reload().status == 200
        return proxies

    def connect(self, node, host, context=None, **keywords):
        """The certificate must name `host`, and be Pebble's."""
        where = self.namespace.dial(node.port, getattr(node, "ip_address", "127.0.0.1"))
        return Connection(where, context or self.pebble.context, host, **keywords)

    def served(self, node, host, context=None):
        with self.connect(node, host, context) as connection:
            return x509.load_der_x509_certificate(connection.socket.getpeercert(True))

    def wait_until_served(self, node, host, other_than=None, timeout=PATIENCE):
        def new():
            found = self.served(node, host)
            return found != other_than and found
        return wait_until(new, f"{node.name} to serve a certificate for {host}", timeout)

    def partition(self, farm_address):
        """Parts one member from the others, until heal()."""
        port = farm_address.rsplit(":", 1)[1]
        every_port = ", ".join(one.rsplit(":", 1)[1] for one in self.lab.members)
        self.namespace.must("nft", "-f", "-", script=(
            "table inet test {\n chain input {\n type filter hook input priority 0\n"
            f" udp sport {port} drop\n udp dport {port} drop\n"
            f" tcp dport {{ {every_port} }} drop\n }}\n}}\n"))

    def heal(self):
        self.namespace.must("nft", "flush", "ruleset")


def problem(status, kind, detail, **headers):
    """For Front.intercept."""
    return (status, {"type": f"urn:ietf:params:acme:error:{kind}", "detail": detail},
            {name.replace("_", "-"): value for name, value in headers.items()})


def certificate_status(node, host):
    return next(one for one in node.status()["certificates"] if host in one["hosts"])


def wait_for_failure(node, host, words):
    def failed():
        shown = certificate_status(node, host)
        return re.search(words, shown["error"] or "") and shown
    return wait_until(failed, f"{host} to fail with {words!r}")
