"""A proxy steers the HAProxy in front of it."""
import csv
import shutil
import socket
import subprocess

from harness.backends import read_all
from harness.waiting import PATIENCE, wait_until

HAPROXY = """
global
  nbthread 1
  maxconn 100
  stats socket {folder}/haproxy.sock
defaults
  mode tcp
  timeout connect 20s
  timeout client 20s
  timeout server 20s
listen farm
  bind 127.0.0.1:{front}
  server one {proxy} weight 200 agent-check agent-port {agent} agent-inter 50ms
"""


def start_proxy(lab, interval, **keywords):
    port = lab.port()
    agent_check = {"listen": f"127.0.0.1:{port}", "interval": interval}
    return lab.proxy(lab.origin(), admin={"agent_check": agent_check}, **keywords), port


def ask(port):
    with socket.create_connection(("127.0.0.1", port), PATIENCE) as connection:
        return read_all(connection).decode()


def test_weight_ramps_by_halves_from_the_first_check(lab):
    _, port = start_proxy(lab, "100ms")
    answers = [ask(port)]
    wait_until(lambda: answers.append(ask(port)) or answers[-1] == "ready up 100%\n")
    weights = [int(answer.split()[-1].rstrip("%")) for answer in answers]
    assert weights[0] == 50 and weights == sorted(weights)
    assert set(weights) <= {50, 75, 87, 93, 96, 98, 99, 100}


def test_haproxy_follows_the_ramp_the_drain_and_the_restart(lab):
    proxy, agent = start_proxy(lab, "1h", proxy={"drain_delay": "1h"}, drain_timeout="1h")
    front = lab.port()
    config = lab.folder / "haproxy.cfg"
    config.write_text(HAPROXY.format(folder=lab.folder, front=front, proxy=proxy.address,
                                     agent=agent))

    def server():
        with socket.socket(socket.AF_UNIX) as stats:
            stats.connect(str(lab.folder / "haproxy.sock"))
            stats.sendall(b"show stat\n")
            rows = csv.DictReader(read_all(stats).decode().splitlines())
        return next((row["status"], int(row["weight"])) for row in rows if row["svname"] == "one")

    program = shutil.which("haproxy") or "/usr/sbin/haproxy"
    with subprocess.Popen([program, "-db", "-f", config]) as haproxy:
        try:
            wait_until(lambda: server()[1] == 100, "half the weight")
            assert lab.curl(f"https://localhost:{front}/").stdout == b"hello"
            assert proxy.admin("POST", "/v1/drain").status == 200
            wait_until(lambda: server()[0].startswith("DRAIN"), "the drain")

            proxy.kill()
            proxy.config["admin"]["agent_check"]["interval"] = "20ms"
            proxy.config["proxy"]["drain_delay"] = "0s"
            proxy.start()
            wait_until(lambda: server()[1] == 200 and "DRAIN" not in server()[0], "the full weight")
            assert lab.curl(f"https://localhost:{front}/").stdout == b"hello"
        finally:
            haproxy.kill()
