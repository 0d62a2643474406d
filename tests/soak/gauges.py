"""Watches the memory and the descriptors of the nodes that live through the whole soak."""
import statistics
import time

from farm import descriptor_count, descriptor_kinds, heap_bytes

MIB = 1 << 20
# Purges and revocations are kept for days, so even a sound node grows a little.
ALLOWED_GROWTH_BYTES, ALLOWED_GROWTH_SHARE = MIB, 0.05
QUIET_S = 20  # for idle origin connections and staged prefetches to close


class Gauges:
    """Without `judges_memory` it only reports the heaps."""

    def __init__(self, nodes, judges_memory):
        self._judges_memory = judges_memory
        self._heaps = {node: [] for node in nodes}
        self._descriptors_before = {node: self._least_descriptors(node) for node in nodes}
        self._kinds_before = {node: descriptor_kinds(node) for node in nodes}

    @staticmethod
    def _least_descriptors(node):
        """Health checks come and go."""
        counts = []
        for _ in range(5):
            counts.append(descriptor_count(node))
            time.sleep(0.02)
        return min(counts)

    def run(self, stopping):
        while not stopping.wait(0.5):
            for node, samples in self._heaps.items():
                samples.append(heap_bytes(node))

    def judge(self, ledger):
        """Once the traffic has stopped. Returns a row of figures for each node."""
        deadline = time.monotonic() + QUIET_S
        return [[node.name, *self._judge_memory(node, ledger),
                 *self._judge_descriptors(node, ledger, deadline)] for node in self._heaps]

    def _judge_memory(self, node, ledger):
        """The first half fills the caches; the last quarter must not outgrow the third."""
        samples = self._heaps[node]
        size = len(samples) // 4
        medians = [statistics.median(samples[size * part:size * (part + 1)]) for part in range(4)]
        growth = medians[3] - medians[2]
        allowed = max(ALLOWED_GROWTH_BYTES, medians[2] * ALLOWED_GROWTH_SHARE)
        if self._judges_memory and growth > allowed:
            ledger.complain("memory", f"{node.name} grew by {growth / MIB:.1f} MiB")
        return [f"{median / MIB:.1f}" for median in medians]

    def _judge_descriptors(self, node, ledger, deadline):
        before = self._descriptors_before[node]
        while (after := descriptor_count(node)) > before and time.monotonic() < deadline:
            time.sleep(0.2)
        if after > before:
            gained = descriptor_kinds(node) - self._kinds_before[node]
            ledger.complain("descriptors", f"{node.name} went from {before} to {after}: {gained}")
        return before, after
