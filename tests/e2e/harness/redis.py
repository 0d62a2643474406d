"""Real redis-server processes on loopback, alone, as a cluster or under Sentinels."""
import os
import signal
import socket
import subprocess

from .http1 import as_bytes
from .waiting import PATIENCE, wait_until

SLOTS = 16384
TESTS_ALL_REDIS = "TLSFARM_TEST_ALL_REDIS" in os.environ  # set by `make test-redis`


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


def tls_section(lab):
    """A proxy's `redis_tls`."""
    return {"ca": str(lab.ca.cert), **lab.redis_identity.site()}


class Redis:
    """`settings` are redis-server's own, with underscores for dashes. `host` is a test host of a
    Network to run on. With `tls` it speaks nothing else, and asks for a client certificate.
    `section` has the keys of `farm` that lead to it."""

    program = ["redis-server"]

    def __init__(self, lab, start=True, host=None, port=None, tls=False, **settings):
        self.host, self.port, self.process = host, port or lab.port(), None
        self.url = f"redis://{host.ip_address if host else '127.0.0.1'}:{self.port}"
        self.section, self._context = {"redis": self.url}, None
        if host:
            settings = {"bind": "0.0.0.0", "protected_mode": "no", **settings}
        if tls:
            own = lab.redis_identity
            settings = {"port": 0, "tls_port": self.port, "tls_ca_cert_file": lab.ca.cert,
                        "tls_cert_file": own.cert, "tls_key_file": own.key, "tls_cluster": "yes",
                        "tls_replication": "yes", **settings}
            self.url = f"rediss://localhost:{self.port}"
            self.section = {"redis": self.url, "redis_tls": tls_section(lab)}
            self._context = lab.tls()
            self._context.load_cert_chain(own.cert, own.key)
        self.folder = lab.folder / f"redis-{self.port}"
        self.folder.mkdir()
        # Redis tries only the first address of `localhost`, which on most systems is ::1.
        self.settings = {"bind": "127.0.0.1 -::1", "port": self.port, "dir": self.folder,
                         "save": "", "logfile": "log", "rdbcompression": "no", **settings}
        lab.closing(self)
        if start:
            self.start()

    def start(self):
        arguments = [word for key, value in self.settings.items()
                     for word in ("--" + key.replace("_", "-"), str(value))]
        self.process = subprocess.Popen(
            [*(self.host.prefix if self.host else []), *self.program, *arguments])
        wait_until(lambda: b"loading:1" not in self("INFO"), "Redis to start")

    def _dial(self):
        if self.host:
            return self.host.dial(self.port)
        link = socket.create_connection(("127.0.0.1", self.port), PATIENCE)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._context:
            return self._context.wrap_socket(link, server_hostname="localhost")
        return link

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
    """Three primaries that share the slots, each with a replica if asked. With `tls` they are known
    by a host name, as a managed service's are."""

    def __init__(self, lab, replicas=False, tls=False):
        named = {"cluster_announce_hostname": "localhost",
                 "cluster_preferred_endpoint_type": "hostname"} if tls else {}
        self.nodes = [Redis(lab, tls=tls, cluster_enabled="yes", cluster_port=lab.port(),
                            cluster_node_timeout=1500, repl_diskless_sync_delay=0,
                            cluster_replica_validity_factor=0, cluster_allow_replica_migration="no",
                            **named)
                      for _ in range(6 if replicas else 3)]
        self.url, self.section = self.nodes[0].url, self.nodes[0].section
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
                           and node("CLUSTER", "NODES").count(b"slave") == len(self.nodes) - 3
                           and all(one[2][0] != b"?" for one in node("CLUSTER", "SLOTS")))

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


def replica_of(lab, master, **settings):
    """Returns once it has caught up."""
    master("CONFIG", "SET", "repl-diskless-sync-delay", 0, "repl-diskless-sync", "no")
    replica = Redis(lab, **settings)
    replica("REPLICAOF", "localhost", master.port)
    wait_until(lambda: b"link_status:up" in replica("INFO", "replication"), "a replica")
    return replica


class Sentinel(Redis):
    """It watches `master` under the name Main, as of failover number `epoch`. It begins no failover
    unless its `down-after-milliseconds` is lowered, however busy the machine is."""

    def __init__(self, lab, master, quorum=1, epoch=0, **settings):
        super().__init__(lab, start=False, **settings)
        password = master.settings.get("requirepass")
        config = self.folder / "sentinel.conf"
        config.write_text("".join(f"sentinel {line}\n" for line in [
            "resolve-hostnames yes", "announce-hostnames yes",
            f"monitor Main localhost {master.port} {quorum}", f"config-epoch Main {epoch}",
            "down-after-milliseconds Main 60000", "failover-timeout Main 3000",
            *[f"auth-pass Main {password}"] * bool(password)]))
        self.program = ["redis-sentinel", config]
        self.start()

    def start(self):
        super().start()
        self("SENTINEL", "DEBUG", "info-period", 200, "publish-period", 200, "ping-period", 200,
             "ask-period", 100, "tilt-trigger", 60000)

    def knows(self, kind):
        """How many `REPLICAS` or `SENTINELS` it is in touch with."""
        return sum(b"," not in one[one.index(b"flags") + 1]
                   for one in self("SENTINEL", kind, "Main"))

    @property
    def master_port(self):
        return int(self("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "Main")[1])


def sentinel_section(*sentinels):
    return {"redis": "redis://Main", "redis_sentinel": {"servers": [one.url for one in sentinels]}}


class WatchedRedis:
    """A master, a replica and three Sentinels, all over TLS, with two passwords."""

    def __init__(self, lab):
        account = {"tls": True, "requirepass": "data-secret", "masterauth": "data-secret"}
        self.master = Redis(lab, **account)
        self.replica = replica_of(lab, self.master, replica_announce_ip="localhost", **account)
        self.sentinels = [Sentinel(lab, self.master, 2, tls=True, requirepass="sentinel-secret")
                          for _ in range(3)]
        password_file = lab.folder / "sentinel.password"
        password_file.write_text("sentinel-secret\n")
        self.section = {"redis": "rediss://:data-secret@Main", "redis_tls": tls_section(lab),
                        "redis_sentinel": {"servers": [one.url for one in self.sentinels],
                                           "password_file": str(password_file)}}
        wait_until(lambda: all((one.knows("REPLICAS"), one.knows("SENTINELS")) == (1, 2)
                               for one in self.sentinels), "the Sentinels to meet")

    def _await_promotion(self):
        wait_until(lambda: all(one.master_port == self.replica.port
                               for one in self.sentinels if one.process), "the failover", 60)
        self.master, self.replica = self.replica, self.master

    def kill_master(self):
        self.master.close()
        for one in self.sentinels:
            if one.process:
                one("SENTINEL", "SET", "Main", "down-after-milliseconds", 700)
        self._await_promotion()

    def replace_master(self):
        """The old one runs on, and takes itself for the master for some seconds more."""
        def has_begun():
            try:
                return self.sentinels[0]("SENTINEL", "FAILOVER", "Main")
            except RedisError:  # until it has had a report from the replica
                return False
        wait_until(has_begun, "a failover to begin")
        self._await_promotion()
