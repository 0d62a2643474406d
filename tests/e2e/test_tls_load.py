"""The benchmarks' load generator counts only what really happened."""
import json
import subprocess
from pathlib import Path

import pytest

from harness.node import BINARY
from harness.waiting import PATIENCE


@pytest.fixture(scope="module")
def strangers(shared_lab):
    """The addresses of two proxies that share no sessions."""
    origin = shared_lab.origin(
        lambda request: request.reply("hello", 200 if request.path == "/" else 404))
    return [shared_lab.proxy(origin).address for _ in range(2)]


def load(flags, *addresses):
    done = subprocess.run(
        [Path(BINARY).with_name("tls-load"), "--clients=2", "--count=6", "--seconds=60",
         "--bytes=5", *flags.split(), *addresses],
        stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=PATIENCE)
    report = json.loads(done.stdout)
    assert (done.returncode, done.stderr) == (1 if report["failure"] else 0, "")
    return report["operations"], report["failure"]


@pytest.mark.parametrize("flags", ["--mode=full", "--mode=resume", "--mode=resume --tls=1.2",
                                   "--mode=keep --rate=200", "--mode=idle"])
def test_each_mode_counts_its_operations(strangers, flags):
    assert load(flags, strangers[0]) == (6, "")


@pytest.mark.parametrize("flags, cause", [("--mode=resume", "the session was not resumed"),
                                          ("--path=/missing", "the status was not 200"),
                                          ("--bytes=6", "the body had the wrong length")])
def test_a_wrong_answer_fails_the_run(strangers, flags, cause):
    assert load(flags, *strangers) == (0, cause)
