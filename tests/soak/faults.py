"""Does harm to a group of nodes, one at a time, and undoes it. Groups suffer side by side."""
import contextlib
import random
import signal
import subprocess

from harness.netns import GROUP_PORT

SESSION_MODES = ("cache", "tickets")
ROUNDS_BETWEEN_RESTS, REST_S = 4, 12  # orders are called in only after calm, and Redis is alone


@contextlib.contextmanager
def killed(node):
    node.kill()
    yield
    node.start()


@contextlib.contextmanager
def restarted(node):
    node.stop()
    yield
    node.start()


@contextlib.contextmanager
def paused(node):
    node.signal(signal.SIGSTOP)
    yield
    node.signal(signal.SIGCONT)


@contextlib.contextmanager
def upgraded(node):
    node.upgrade()
    yield
    node.wait_for_predecessors()


def filtered(apply):
    @contextlib.contextmanager
    def fault(node):
        apply(node.host)
        yield
        node.host.heal()
    return fault


# name: (the fault, whether clients of a proxy may notice it)
SURVIVABLE = {
    "paused": (paused, True),
    "unplugged": (filtered(lambda host: host.drop("iifname eth0")), True),
    "cut off from the farm": (filtered(lambda host: host.cut_off()), False),
}
OF_DATAGRAMS = {  # which a farm on Redis does not use
    "losing 20% of datagrams": (filtered(lambda host: host.lose(20)), False),
    "deaf to multicast": (filtered(lambda host: host.drop(f"udp dport {GROUP_PORT}")), False),
}
FATAL = {"killed": (killed, True), "restarted": (restarted, True)}
FAULTS = {**FATAL, "upgraded": (upgraded, False), **SURVIVABLE, **OF_DATAGRAMS}


class Vandal:
    """With `lies`, it kills a node, even in place of an upgrade, and tells the ledger that no
    client will notice."""

    def __init__(self, seed, farm, nodes, ledger, lies):
        self._farm, self._nodes, self._ledger, self._lies = farm, nodes, ledger, lies
        self._chance = random.Random(f"{seed} {nodes[0].role}")

    def run(self, stopping):
        self._upgrade_steady_nodes(stopping)
        rounds = 0
        while not stopping.wait(self._chance.uniform(2, 8)):
            self._harm(stopping)
            rounds += 1
            if rounds % ROUNDS_BETWEEN_RESTS == 0:
                stopping.wait(REST_S)
            for node in self._nodes:
                if node is not self._farm.redis:
                    self._reload(node, SESSION_MODES[rounds // 8 % 2])

    def _upgrade_steady_nodes(self, stopping):
        """Only once and early, so that the gauges then watch one process."""
        nodes = self._nodes + [self._farm.balancer] * (self._nodes is self._farm.proxies)
        steady = [node for node in nodes if node in self._farm.steady]
        for node in steady[:1] if self._lies else steady:
            if not stopping.wait(2):
                self._apply("upgraded", node, 1, stopping)

    def _harm(self, stopping):
        node = self._chance.choice(self._nodes)
        names = [*SURVIVABLE, *([] if self._farm.redis else OF_DATAGRAMS)]
        if node not in self._farm.steady:
            names += ["killed", "killed", *FATAL, *["upgraded"] * 3 * (node.role != "redis")]
        name = "killed" if self._lies else self._chance.choice(names)
        self._apply(name, node, self._chance.uniform(0.2, 8), stopping)

    def _apply(self, name, node, seconds, stopping):
        fault, is_outage = FAULTS[name]
        if self._lies:
            # Not the same proxy both times, since the balancer avoids one that has just died.
            node = self._nodes[-1 if name == "upgraded" else len(self._nodes) // 2]
            fault, is_outage = killed, False
        self._ledger.note(f"{node.name} {name} for {seconds:.1f} s")
        with self._ledger.fault(node.name, is_outage and node.role == "proxy", name == "upgraded"):
            try:
                with fault(node):
                    stopping.wait(seconds)
            except (AssertionError, subprocess.TimeoutExpired) as error:
                if name != "upgraded":
                    raise
                self._ledger.complain("upgrades", f"{node.name}: {error}")
        self._ledger.count(name)

    def _reload(self, node, session_mode):
        """A proxy's config really changes. The balancer is reloaded along with the proxies."""
        reloaded = [node]
        if node.role == "proxy":
            node.config["proxy"]["sessions"]["mode"] = session_mode
            node.site["response_headers"]["set"]["Nonce"] = str(self._chance.random())
            reloaded.append(self._farm.balancer)
        for one in reloaded:
            if self._chance.random() < 0.1:
                one.config["no_such_key"] = True
            answer = one.reload()
            expected = 400 if one.config.pop("no_such_key", False) else 200
            assert answer.status == expected, f"reloading {one.name}: {answer.text}"
            self._ledger.count("reloads")
