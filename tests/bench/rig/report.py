"""Interleaved rounds, medians, stolen time and Markdown tables."""

import os
import re
import statistics
import sys
from pathlib import Path

from rig.processes import Failed


def note(text):
    """Progress goes to stderr, so that stdout holds the tables alone."""
    print(text, file=sys.stderr, flush=True)


class Medians(dict):
    """{name: median}, with None for a name that is short of runs. `samples` has every run."""

    def __init__(self, samples, rounds):
        super().__init__({name: statistics.median(values) if len(values) == rounds else None
                          for name, values in samples.items()})
        self.samples = samples

    def ratios(self, name, other):
        """Of each run of one to the other's run in the same round."""
        return [a / b for a, b in zip(self.samples[name], self.samples[other]) if b]


class Steal:
    """The share of the machine's time that its host has taken since this was made."""

    def __init__(self):
        self.before = self.ticks()

    @staticmethod
    def ticks():
        """User, nice, system, idle, iowait, irq, softirq and steal."""
        return list(map(int, Path("/proc/stat").read_text().split()[1:9]))

    def share(self):
        spent = [now - before for now, before in zip(self.ticks(), self.before)]
        return spent[-1] / max(1, sum(spent))


def medians(measures, rounds):
    """Calls each of {name: function} once a round, in an order that turns. A run that raises Failed
    does not count and is made again, twice at most. Returns Medians."""
    samples = {name: [] for name in measures}
    names = list(measures)
    for _ in range(rounds + 2):
        for name in names:
            if len(samples[name]) < rounds:
                try:
                    samples[name].append(measures[name]())
                except Failed as failure:
                    note(f"  a run of {name} does not count: {failure}")
        names = names[1:] + names[:1]
    for name, values in samples.items():
        note(f"  {name}: {' '.join(map(figure, values))}")
    return Medians(samples, rounds)


def figure(value):
    """Three significant digits, which is more than the noise leaves."""
    if value is None:
        return "failed"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:g}"


def table(header, rows):
    lines = [list(map(str, line)) for line in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*lines)]
    lines.insert(1, ["-" * width for width in widths])
    return "".join("| " + " | ".join(map(str.ljust, line, widths)) + " |\n" for line in lines)


def machine():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    system = os.uname()
    return f"{model[1] if model else system.machine}, {os.cpu_count()} CPUs, Linux {system.release}"
