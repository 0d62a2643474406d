"""Real redis-server processes on loopback, alone or as a cluster."""
import signal
import socket
import subprocess

from .http1 import as_bytes
from .waiting import PATIENCE, wait_until

SLOTS = 16384


class RedisError(Exception):
    pass


def read_reply(reader):
    line = reader.readline()
    kind, rest = line[:1], line[1:-2]
    if not line:
        raise ConnectionError("Redis closed the connection")
    if kind == b"-":
        raise RedisError(rest.decode())
    if kind == b"+":
        return rest
    if kind == b":":
        return int(rest)
    if int(rest) < 0:
        return None
    if kind == b"$":
        return reader.read(int(rest) + 2)[:-2]
    return [read_reply(reader) for _ in range(int(rest))]


class Redis:
    """`settings` are redis-server's own, with underscores for dashes. `host` is a test host of a
    Network to run on."""

    def __init__(self, lab, start=True, host=None, port=None, **settings):
        self.host, self.port, self.process = host, port or lab.port(), None
        self.url = f"redis://{host.ip_address if host else '127.0.0.1'}:{self.port}"
        if host:
            settings = {"bind": "0.0.0.0", "protected_mode": "no", **settings}
        self.folder = lab.folder / f"redis-{self.port}"
        self.folder.mkdir()
        self.settings = {"bind": "127.0.0.1", "port": self.port, "dir": self.folder, "save": "",
                         "logfile": "log", "rdbcompression": "no", **settings}
        lab.closing(self)
        if start:
            self.start()

    def start(self):
        arguments = [word for key, value in self.settings.items()
                     for word in ("--" + key.replace("_", "-"), str(value))]
        self.process = subprocess.Popen(
            [*(self.host.prefix if self.host else []), "redis-server", *arguments])
        wait_until(lambda: b"loading:0" in self("INFO", "persistence"), "Redis to start")

    def _dial(self):
        if self.host:
            return self.host.dial(self.port)
        return socket.create_connection(("127.0.0.1", self.port), PATIENCE)

    def __call__(self, *words):
        """Runs one command."""
        password = self.settings.get("requirepass")
        commands = [("AUTH", password), words] if password else [words]
        with self._dial() as link:
            for command in commands:
                parts = [as_bytes(str(one) if isinstance(one, int) else one) for one in command]
                link.sendall(b"*%d\r\n" % len(parts)
                             + b"".join(b"$%d\r\n%s\r\n" % (len(one), one) for one in parts))
            with link.makefile("rb") as reader:
                return [read_reply(reader) for _ in commands][-1]

    def dump(self):
        self("SAVE")
        return (self.folder / "dump.rdb").read_bytes()

    def pause(self):
        self.process.send_signal(signal.SIGSTOP)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def close(self):
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None


class RedisCluster:
    """Three primaries that share the slots, each with a replica if asked."""

    def __init__(self, lab, replicas=False):
        self.nodes = [Redis(lab, cluster_enabled="yes", cluster_port=lab.port(),
                            cluster_node_timeout=1500, repl_diskless_sync_delay=0,
                            cluster_replica_validity_factor=0, cluster_allow_replica_migration="no")
                      for _ in range(6 if replicas else 3)]
        self.url = self.nodes[0].url
        for index, node in enumerate(self.nodes):
            node.id = node("CLUSTER", "MYID")
            node("CLUSTER", "SET-CONFIG-EPOCH", index + 1)
            if index < 3:
                node("CLUSTER", "ADDSLOTSRANGE", index * SLOTS // 3, (index + 1) * SLOTS // 3 - 1)
        for index, node in enumerate(self.nodes):
            for other in self.nodes[:index]:
                node("CLUSTER", "MEET", "127.0.0.1", other.port, other.settings["cluster_port"])
        self._wait_for_all(
            lambda node: all(one.id in node("CLUSTER", "NODES") for one in self.nodes))
        for primary, replica in zip(self.nodes, self.nodes[3:]):
            replica("CLUSTER", "REPLICATE", primary.id)
            wait_until(lambda: b"link_status:up" in replica("INFO", "replication"), "a replica")
        self._wait_for_all(lambda node: b"cluster_state:ok" in node("CLUSTER", "INFO")
                           and node("CLUSTER", "NODES").count(b"slave") == len(self.nodes) - 3)

    def _wait_for_all(self, condition):
        wait_until(lambda: all(map(condition, self.nodes)), "the cluster to form")

    @property
    def live(self):
        return [node for node in self.nodes if node.process]

    @property
    def primaries(self):
        return [node for node in self.live if node("ROLE")[0] == b"master"]

    def slot_of(self, key):
        return self.live[0]("CLUSTER", "KEYSLOT", key)

    def move_slot(self, slot, source, target, halfway=lambda: None):
        """As redis-cli does. `halfway` runs while the keys have moved and the slot has not."""
        target("CLUSTER", "SETSLOT", slot, "IMPORTING", source.id)
        source("CLUSTER", "SETSLOT", slot, "MIGRATING", target.id)
        while keys := source("CLUSTER", "GETKEYSINSLOT", slot, 100):
            source("MIGRATE", "127.0.0.1", target.port, "", 0, PATIENCE * 1000, "KEYS", *keys)
        halfway()
        for node in [target, source]:
            node("CLUSTER", "SETSLOT", slot, "NODE", target.id)
