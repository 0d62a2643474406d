"""What the farm has promised so far, what it did, and where the two differ. Any thread."""
import collections
import contextlib
import math
import threading
import time

CHECKS = {
    "http3": "Wrong bytes over HTTP/3",
    "compression": "Compressed replies with a wrong byte or coding",
    "slices": "Wrong bytes of a sliced object",
    "peers": "Wrong bytes from a peer",
    "grpc": "gRPC calls with a wrong message",
    "bytes": "Other replies with a wrong byte",
    "guards": "Wrong verdicts of guards, and replies for another user",
    "limits": "Requests refused within their rate, and limits exceeded",
    "certificates": "Expired or untrusted certificates",
    "purged": "Returns of a purged object",
    "revoked": "Returns of a revoked session",
    "failed": "Failures that no fault explains",
    "upgrades": "Failed upgrades, and failures during one",
    "unused": "Features that the run never used",
    "memory": "Nodes whose memory grew",
    "descriptors": "Nodes whose descriptors grew",
}
AFTERMATH_S = 3  # ARP and TCP take this long to notice that a fault is over


class Ledger:
    def __init__(self):
        self.counts = collections.Counter()
        self.complaints = {check: [] for check in CHECKS}
        self.sessions = collections.deque(maxlen=200)  # the latest (handle, context, session)
        self.revoked_sessions = collections.deque(maxlen=2000)
        self._lock = threading.Lock()
        self._began = time.monotonic()
        self._outages = collections.defaultdict(lambda: collections.deque(maxlen=20))
        self._upgrades = collections.defaultdict(lambda: collections.deque(maxlen=20))
        self.trouble_s = collections.Counter()  # node -> its time under faults and their aftermath
        self._calm_since = collections.defaultdict(float)
        self._least_versions = collections.defaultdict(dict)  # object -> proxy -> version
        self._revoked_on = collections.defaultdict(set)  # handle -> proxies
        self._condemned = set()
        self._births = {}  # handle -> its proxy, and when its first connection began
        self._revoking_all = collections.Counter()  # proxy -> orders that it may yet hear of
        self._revoked_all_at = collections.defaultdict(float)  # proxy -> when it had heard them

    def count(self, what, amount=1):
        with self._lock:
            self.counts[what] += amount

    def note(self, text):
        print(f"{time.monotonic() - self._began:7.1f} s  {text}", flush=True)

    def complain(self, check, text):
        self.complaints[check].append(text)
        if len(self.complaints[check]) <= 10:
            self.note(f"WRONG ({check}): {text}")

    @contextlib.contextmanager
    def fault(self, name, is_outage, is_upgrade=False):
        """Only an outage excuses a failed request: an upgrade or trouble within the farm does
        not."""
        span = [time.monotonic(), math.inf]
        with self._lock:
            self._calm_since[name] = math.inf
            if is_outage:
                self._outages[name].append(span)
            if is_upgrade:
                self._upgrades[name].append(span)
        yield
        span[1] = self._calm_since[name] = time.monotonic()
        self.trouble_s[name] += span[1] - span[0] + AFTERMATH_S

    def calm_for_s(self, name):
        return time.monotonic() - self._calm_since[name]

    def _had(self, spans_by_node, names, since):
        with self._lock:
            return any(end + AFTERMATH_S > since for name, spans in spans_by_node.items()
                       if None in names or name in names for _, end in spans)

    def had_upgrade(self, proxy, since):
        """Of that proxy or the balancer; with `proxy` None, of any node."""
        return self._had(self._upgrades, [proxy, "balancer"], since)

    def note_failure(self, proxy, began, text, may_be_revoked):
        """Of a connection that began then. `proxy` is None if no reply has named it."""
        if may_be_revoked:
            self.count("ended by revocation")
        elif self._had(self._outages, [proxy], began):
            self.count("ended by outage")
        else:
            self.complain("upgrades" if self.had_upgrade(proxy, began) else "failed",
                          f"{proxy}: {text}")

    def hold_to_purge(self, proxy, versions):
        with self._lock:
            for number, version in versions.items():
                least = self._least_versions[number]
                least[proxy] = max(version, least.get(proxy, 0))

    def least_versions(self, number):
        """Take it before asking: a request that overlaps a purge may get either version."""
        with self._lock:
            return dict(self._least_versions[number])

    def condemn(self, handles):
        """From now on their connections may be closed."""
        with self._lock:
            self._condemned.update(handles)

    def note_birth(self, handle, proxy, began):
        with self._lock:
            self._births.setdefault(handle, (proxy, began))

    def begin_revoking_all(self, proxies):
        """It ends the sessions that each proxy makes until it hears of the order. Returns those
        that it ends for certain."""
        with self._lock:
            self._revoking_all.update(proxies)
            return list(self.sessions)

    def end_revoking_all(self, proxy):
        with self._lock:
            self._revoking_all[proxy] -= 1
            self._revoked_all_at[proxy] = time.monotonic()

    def may_have_revoked_all(self, proxy, began):
        """Since `began`; with `proxy` None, on any."""
        with self._lock:
            return any(self._revoking_all[name] or self._revoked_all_at[name] > began
                       for name in self._revoking_all if proxy in (name, None))

    def is_condemned(self, handle):
        return handle in self._condemned

    def may_be_revoked(self, handle):
        birth = self._births.get(handle)
        return self.is_condemned(handle) or bool(birth and self.may_have_revoked_all(*birth))

    def hold_to_revocation(self, proxy, handles):
        with self._lock:
            for handle in handles:
                self._revoked_on[handle].add(proxy)

    def revoked_on(self, handle):
        with self._lock:
            return set(self._revoked_on.get(handle, ()))
