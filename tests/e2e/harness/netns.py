"""Test hosts in private network namespaces, joined by a bridge. Nothing leaves them.

    net = Network(lab)                               # multicast=False for unicast; ipv6=True; mtu=
    origin = net.origin()
    repository, a, b = net.repository(), net.proxy(origin), net.proxy(origin)
    lab.wait_for_members(repository, a, b)
    a.get("/")                                       # nodes work as the lab's do
    b.host.lose(20)                                  # or cut_off(), drop(rule); then heal()
    a.host.run("openssl", "s_client", "-connect", a.address)

It needs no privilege where user namespaces are allowed, and skips the test where it cannot be made.
"""
import collections
import functools
import os
import socket
import struct
import subprocess
import sys
import threading

import pytest

from .client import Connection
from .lab import merged
from .waiting import PATIENCE

FARM_PORT, GROUP_PORT = 7400, 7401
ENVIRONMENT = {**os.environ, "PATH": os.environ["PATH"] + ":/usr/sbin:/sbin"}

# Keeps a namespace alive, and makes sockets in it, until its line to the test closes.
KEEPER = """
import contextlib, socket
with contextlib.suppress(OSError), open("/proc/sys/net/ipv6/conf/default/accept_dad", "w") as dad:
    dad.write("0")
line = socket.socket(fileno=0)
line.send(b".")
while request := line.recv(64):
    with socket.socket(*map(int, request.split())) as made:
        socket.send_fds(line, [b"."], [made.fileno()])
"""


@functools.cache
def user_namespaces_work():
    return subprocess.run(["unshare", "-Urn", "true"], capture_output=True).returncode == 0


class Namespace:
    """`prefix` goes before a command to run it inside."""

    def __init__(self, launcher):
        self._line, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._lock = threading.Lock()
        with theirs:
            self._keeper = subprocess.Popen([*launcher, sys.executable, "-ISc", KEEPER],
                                            stdin=theirs)
        if not self._line.recv(1):
            self.close()
            pytest.skip("cannot make a network namespace")
        self.pid = self._keeper.pid
        user = ["-U", "--preserve-credentials"] if user_namespaces_work() else []
        self.prefix = ["nsenter", "-t", str(self.pid), *user, "-n", "-m"]

    def run(self, *command, **keywords):
        return subprocess.run([*self.prefix, *map(str, command)], capture_output=True,
                              timeout=PATIENCE, env=ENVIRONMENT, **keywords)

    def must(self, *command, script=""):
        done = self.run(*command, input=script, text=True)
        assert done.returncode == 0, f"{command} {script}: {done.stderr}"

    def ip(self, *commands):
        self.must("ip", "-batch", "-", script="\n".join(commands) + "\n")

    def socket(self, family=socket.AF_INET, kind=socket.SOCK_STREAM, protocol=0):
        with self._lock:
            self._line.send(b"%d %d %d" % (family, kind, protocol))
            (descriptor,) = socket.recv_fds(self._line, 1, 1)[1]
        os.set_inheritable(descriptor, False)
        return socket.socket(family, kind, protocol, descriptor)

    def dial(self, port, host="127.0.0.1"):
        made = self.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
        made.settimeout(PATIENCE)
        made.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            made.connect((host, port))
        except OSError:
            made.close()
            raise
        return made

    def close(self):
        self._line.close()
        self._keeper.wait(PATIENCE)


class Host(Namespace):
    """A machine with `ip_address` on eth0. Its filters see what arrives, as a network's would."""

    def __init__(self, network, number):
        super().__init__([*network.switch.prefix, "unshare", "-nm"])
        self.network, self.ip_address = network, network.ip_address(number)
        self.farm_address = network.address(self.ip_address, FARM_PORT)
        network.switch.ip(
            f"link add port{number} mtu {network.mtu} type veth peer eth0 mtu {network.mtu} "
            f"netns {self.pid}", f"link set port{number} master bridge0 up")
        self.ip("link set lo up", network.assignment(self.ip_address, "eth0"), "link set eth0 up")

    def drop(self, match, hook="prerouting"):
        """Drops the packets that an nftables expression matches, before they are reassembled."""
        self.must("nft", "-f", "-", script=(
            f"table inet test {{\n chain {hook} {{\n type filter hook {hook} priority -450\n"
            f" {match} drop\n }}\n}}\n"))

    def lose(self, percent):
        """Of the datagrams that arrive."""
        self.drop(f"meta l4proto udp numgen random mod 100 < {percent}")

    def cut_off(self):
        """From the farm, both ways. Clients and the origin still get through."""
        for hook in ("prerouting", "postrouting"):
            self.drop(f"meta l4proto {{ tcp, udp }} th dport {{ {FARM_PORT}, {GROUP_PORT} }}", hook)
            self.drop(f"tcp sport {FARM_PORT}", hook)

    def heal(self):
        self.must("nft", "flush", "ruleset")

    def set_names(self, names):
        """Replaces its /etc/hosts with {name: [addresses]}, and has it ask no DNS server."""
        folder = self.network.lab.folder
        hosts, sources = folder / f"hosts-{self.pid}", folder / "nsswitch.conf"
        is_new = not hosts.exists()
        hosts.write_text("127.0.0.1 localhost\n" + "".join(
            f"{address} {name}\n" for name, addresses in names.items() for address in addresses))
        if is_new:
            sources.write_text("passwd: files\ngroup: files\nhosts: files\n")
            self.must("mount", "--bind", hosts, "/etc/hosts")
            self.must("mount", "--bind", sources, "/etc/nsswitch.conf")

    def start_silent_dns(self):
        """After set_names: other names go to a DNS server on its loopback that never answers, and
        their look-ups hang for minutes. Returns the server's socket."""
        server = self.network.lab.closing(self.socket(kind=socket.SOCK_DGRAM))
        server.bind(("127.0.0.1", 53))
        server.settimeout(PATIENCE)
        for name, text in [
                ("resolv.conf", "nameserver 127.0.0.1\noptions timeout:30 attempts:5\n"),
                ("nsswitch.conf", "passwd: files\ngroup: files\nhosts: files dns\n")]:
            own = self.network.lab.folder / f"{name}-{self.pid}"
            own.write_text(text)
            self.must("mount", "--bind", own, f"/etc/{name}")
        return server

    def capture(self, interface="eth0"):
        return self.network.lab.closing(Capture(self, interface))


Datagram = collections.namedtuple("Datagram", "source destination port payload")


class Capture:
    """Every frame on an interface, either way, from now until stop()."""

    EVERY_PROTOCOL = 3

    def __init__(self, namespace, interface):
        self.frames = []
        self._stopping = threading.Event()
        self._socket = namespace.socket(socket.AF_PACKET, socket.SOCK_RAW)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self._socket.bind((interface, self.EVERY_PROTOCOL))
        self._socket.settimeout(0.02)
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        while True:
            try:
                self.frames.append(self._socket.recv(1 << 17))
            except TimeoutError:
                if self._stopping.is_set():
                    return

    def stop(self):
        self._stopping.set()
        self._reader.join()
        self._socket.close()
        return self

    close = stop

    def datagrams(self):
        """The UDP among the frames so far. `port` is the destination's."""
        found = []
        for frame in list(self.frames):
            kind, packet = frame[12:14], frame[14:]
            if kind == b"\x08\x00" and packet[9] == socket.IPPROTO_UDP:
                family, ends, udp = socket.AF_INET, (packet[12:16], packet[16:20]), packet[20:]
            elif kind == b"\x86\xdd" and packet[6] == socket.IPPROTO_UDP:
                family, ends, udp = socket.AF_INET6, (packet[8:24], packet[24:40]), packet[40:]
            else:
                continue
            port, size = struct.unpack("!HH", udp[2:6])
            found.append(Datagram(*(socket.inet_ntop(family, end) for end in ends), port,
                                  udp[8:size]))
        return found


class Network:
    """One segment. Origins live on the switch, which has the first address."""

    def __init__(self, lab, multicast=True, ipv6=False, mtu=1500):
        self.lab, self.ipv6, self.mtu, self.hosts, self.members = lab, ipv6, mtu, [], []
        self.prefix_bits = 64 if ipv6 else 24
        self.group_ip = "ff15::74:1" if ipv6 else "239.255.74.1"
        self.group = self.address(self.group_ip, GROUP_PORT) if multicast else None
        self.switch = lab.closing(
            Namespace(["unshare", "-Urnm" if user_namespaces_work() else "-nm"]))
        self.switch.ip("link set lo up", f"link add bridge0 mtu {mtu} type bridge mcast_snooping 0",
                       "link set bridge0 address 02:00:00:00:00:01",
                       self.assignment(self.ip_address(1), "bridge0"), "link set bridge0 up")

    def assignment(self, ip_address, device):
        """The command of `ip`. Without nodad, an IPv6 address is unusable for a moment."""
        return f"address add {ip_address}/{self.prefix_bits} dev {device}" + " nodad" * self.ipv6

    def ip_address(self, number):
        return f"2001:db8::{number}" if self.ipv6 else f"192.0.2.{number}"

    @staticmethod
    def address(ip_address, port):
        return f"[{ip_address}]:{port}" if ":" in ip_address else f"{ip_address}:{port}"

    def host(self):
        self.hosts.append(self.lab.closing(Host(self, 11 + len(self.hosts))))
        return self.hosts[-1]

    def origin(self, *handler, **keywords):
        listener = self.switch.socket(socket.AF_INET6 if self.ipv6 else socket.AF_INET)
        listener.bind((self.ip_address(1), 0))
        listener.listen(1024)
        return self.lab.origin(*handler, where=listener, **keywords)

    def farm(self, host, **changes):
        """As the lab's: a member that joins those before it, and waits long."""
        self.members.append(host.farm_address)
        return merged({"key_file": str(self.lab.key_file), "listen": host.farm_address,
                       "join": list(self.members), "multicast": self.group, "ack_wait": "1s",
                       "lookup_wait": "1s"}, changes)

    def proxy(self, origin, **keywords):
        return self._place(functools.partial(self.lab.proxy, origin), **keywords)

    def repository(self, **keywords):
        return self._place(self.lab.repository, **keywords)

    def _place(self, make, host=None, farm=None, start=True, wait=True, **keywords):
        """On a new host, unless one is given. `farm` holds changes to the usual section. Clients
        and the admin API are on the host's loopback."""
        host = host or self.host()
        node = make(farm=self.farm(host, **farm or {}), prefix=host.prefix, start=False, **keywords)
        admin_port = int(node.admin_address.rsplit(":", 1)[1])
        node.host = host
        node.dial_admin = lambda: Connection(host.dial(admin_port))
        node.connect = lambda context=None, **options: self.lab.closing(
            Connection(host.dial(node.port), context or self.lab.context, **options))
        node.connect_plain = lambda: self.lab.closing(Connection(host.dial(node.plain_port)))
        return node.start(wait) if start else node
