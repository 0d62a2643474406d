"""`tlsfarm drill`, most in a short form. Under the sanitizers the farm is slow, so the load is
light and its waits are long."""
import json
import os
import re
import signal

import pytest

from harness.browser import Browser
from harness.node import run
from harness.throwaway import Throwaway, can_make_namespaces, unprivileged
from harness.waiting import wait_until

LIGHT = ["--clients", "6", "--rate", "100", "--ack-wait", "1s", "--lookup-wait", "3s"]
SCENARIOS = ["kill-proxy", "kill-proxy-http3", "kill-repository", "kill-all-repositories",
             "rolling-restart", "upgrade", "join", "slow-node", "origin-down", "packet-loss",
             "partition"]


def drill(scenario, *flags, status=0, duration="1500ms", **keywords):
    with Throwaway("drill", scenario, "--json", "--duration", duration, *LIGHT, *flags,
                   **keywords) as running:
        assert running.finish() == status, running.err + running.out[:3000]
        result = json.loads(running.out)
    result["story"] = "\n".join(event["text"] for event in result["events"])
    if status == 0:
        assert result["passed"] and result["resumed"] == result["reconnects"] > 0
        assert result["failed_requests"] == result["unavoidable_failures"]
    return result


def starts(folder, node):
    return (folder / f"{node}.log").read_text().count(" is ready")


def test_list_names_each_scenario_first():
    assert [line.split()[0] for line in run("drill", "--list").stdout.splitlines()] == SCENARIOS


def test_kill_proxy_and_its_report(tmp_path):
    page = tmp_path / "report.html"
    result = drill("kill-proxy", "--report", page, "--logs", tmp_path)
    assert starts(tmp_path, "proxy-2") == 2 and starts(tmp_path, "proxy-1") == 1
    assert all(kind["resumed"] > 0 for kind in result["clients"].values())
    assert sum(slot["requests"] for slot in result["timeline"]) == result["requests"]

    with Browser() as browser:
        browser.open(page.as_uri())
        assert browser.requests == [page.as_uri()] and browser.errors == []
        assert "Passed" in browser.text("h1")
        assert f"{result['resumed']} of {result['reconnects']}" in browser.text()
        assert browser.evaluate("document.querySelectorAll('svg .marker').length") == 3
        assert browser.evaluate("document.querySelectorAll('svg rect.resumed title').length") > 0


def test_http3_clients_of_a_killed_proxy_are_reset_and_resume(tmp_path):
    result = drill("kill-proxy-http3", "--logs", tmp_path, duration="2s")
    assert set(result["failure_causes"]) <= {"stateless reset"}
    assert "has ended; HTTP/3 connections to reset" in (tmp_path / "balancer.log").read_text()
    assert "tlsfarm_balancer_connections_total 0\n" in (tmp_path / "balancer.metrics").read_text()


def test_without_sharing_the_same_drill_fails():
    result = drill("kill-proxy", "--no-sharing", status=1)
    assert not result["passed"] and 0 < result["resumed_percent"] < 80
    assert re.search(r"proxy-\d did not resume what proxy-\d gave", result["first_misses"][0])
    assert [one["name"] for one in result["objectives"] if not one["met"]] == ["min-resumed"]


@pytest.mark.parametrize("scenario, restarted", [
    ("kill-repository", ["repository-1"]),
    ("kill-all-repositories", ["repository-1", "repository-2"]),
    ("rolling-restart", ["repository-1", "repository-2", "proxy-1", "proxy-2", "proxy-3"]),
    ("upgrade", ["repository-1", "repository-2", "proxy-1", "proxy-2", "proxy-3", "balancer"]),
])
def test_no_request_fails_across_restarts(tmp_path, scenario, restarted):
    assert drill(scenario, "--logs", tmp_path)["failed_requests"] == 0
    assert [starts(tmp_path, node) for node in restarted] == [2] * len(restarted)


def test_kill_9_of_a_drill_ends_the_successors_too():
    with Throwaway("drill", "upgrade", "--duration", "1500ms", *LIGHT) as running:
        running.wait_for_output("is upgraded")
        running.process.kill()
        wait_until(lambda: not running.leftovers(), "everything to be gone")


def test_joining_proxy_takes_traffic_in_tickets_mode():
    result = drill("join", "--sessions", "tickets", duration="3s")
    assert result["failed_requests"] == 0
    assert "proxy-4" in result["served_by"]
    assert "proxy-4" not in result["phases"]["before"]["served_by"]


def test_slow_node_fails_nothing_but_misses_a_latency_objective():
    with Throwaway("drill", "slow-node", "--duration=2s", *LIGHT, "--max-p99", "20ms") as running:
        assert running.finish() == 1
        assert re.search(r"\d+ requests +0 failed", running.out)
        assert re.search(r"Reconnects that resumed +at least 100% +100% +met", running.out)
        assert "Failed requests: 0\n" in running.out
        assert re.search(r"p99 latency .* +at most 20 ms +\d+ ms +MISSED", running.out)


def test_only_uncached_requests_fail_while_the_origin_is_down():
    result = drill("origin-down")
    assert 0 < result["failed_requests"] < result["phases"]["during"]["requests"]
    assert all(cause.startswith("HTTP 502 (tlsfarm; error=") for cause in result["failure_causes"])


@pytest.mark.skipif(not can_make_namespaces(**unprivileged()), reason="needs user namespaces")
def test_packet_loss_needs_no_root():
    result = drill("packet-loss", "--loss", "20", as_nobody=True)
    assert result["failed_requests"] == 0
    assert int(re.search(r"dropped (\d+)", result["story"])[1]) > 0


@pytest.mark.skipif(not can_make_namespaces(), reason="needs network namespaces")
def test_partition_that_outlasts_membership_and_arp_loses_no_session(tmp_path):
    result = drill("partition", "--logs", tmp_path, duration="12s")
    assert "repository-1 (192.0.2.2:7400) is dead" in (tmp_path / "proxy-3.log").read_text()
    assert "proxy-3" in result["phases"]["after"]["served_by"]


def test_ctrl_c_while_a_node_is_frozen_cleans_up():
    with Throwaway("drill", "slow-node", "--duration", "4s", "--rate", "20") as running:
        running.wait_for_output("SIGSTOP")
        running.press_ctrl_c()
        assert running.finish() == 1
        assert "interrupted" in running.err and "PASSED" not in running.out


def test_a_node_that_dies_unbidden_fails_the_drill():
    with Throwaway("drill", "kill-repository", "--duration=4s", *LIGHT) as running:
        running.wait_for_output("is killed")
        os.kill(next(pid for pid, words in running.processes().items()
                     if "repository-2.yaml" in "".join(words)), signal.SIGKILL)
        assert running.finish() == 1
        assert "repository-2 ended with signal 9" in running.err
