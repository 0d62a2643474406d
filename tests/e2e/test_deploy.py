"""The configs under deploy/, `make install`'s files, and the scripts.
slow_install.py has the slow checks."""
import os
import re
import shutil
import signal
import socket
import subprocess

import pytest

from harness.node import BINARY, ROOT, run
from harness.roles import each_role
from harness.waiting import PATIENCE, wait_until

DEPLOY = ROOT / "deploy"
CONFIGS = [*sorted(DEPLOY.glob("examples/*.yaml")), DEPLOY / "docker/member.yaml",
           DEPLOY / "docker/balancer.yaml", DEPLOY / "kubernetes/config/tlsfarm.yaml"]


def assert_passes_check(lab, text):
    """With the files that it names swapped for the lab's."""
    combined = lab.folder / "combined.pem"
    combined.write_bytes(lab.identity.cert.read_bytes() + lab.identity.key.read_bytes())
    files = {"key_file": lab.key_file, "token_file": lab.token_file, "cert": combined,
             "key": lab.identity.key, "client_ca": lab.ca.cert}
    for key, path in files.items():
        text = re.sub(rf"\b{key}: \S+", f"{key}: {path}", text)
    config = lab.folder / "example.yaml"
    config.write_text(re.sub(r"/(var/\w+|run)/tlsfarm", str(lab.folder), text))
    done = run("check", "-c", config, env={**os.environ, "ADDRESS": "192.0.2.11",
                                           "POD_IP": "192.0.2.11", "HOSTNAME": "localhost"})
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: str(path.relative_to(DEPLOY)))
def test_example_passes_check(shared_lab, path):
    assert_passes_check(shared_lab, path.read_text())


def test_haproxy_config_balances_over_the_proxies(lab):
    origin, port = lab.origin(), lab.port()
    proxy = lab.proxy(origin, admin={"agent_check": lab.address()}, start=False)
    proxy.config["proxy"]["listen"][0]["proxy_protocol_from"] = ["127.0.0.1"]
    proxy.start()
    text = re.sub(r" *server proxy-[bc] .*\n", "", (DEPLOY / "haproxy/haproxy.cfg").read_text())
    for old, new in [(":443", f"127.0.0.1:{port}"), ("192.0.2.11:8443", proxy.address),
                     ("maxconn 8000", "maxconn 20"),
                     ("port 9400", "port " + proxy.admin_address.split(":")[1]),
                     ("port 9410", "port " + proxy.config["admin"]["agent_check"].split(":")[1])]:
        assert old in text
        text = text.replace(old, new)
    (lab.folder / "haproxy.cfg").write_text(text)

    with subprocess.Popen(["haproxy", "-db", "-f", lab.folder / "haproxy.cfg"],
                          env={"PATH": os.environ["PATH"] + ":/usr/sbin"}) as haproxy:
        try:
            wait_until(lambda: lab.curl("-f", "--interface", "127.0.0.9",
                                        f"https://127.0.0.1:{port}/").returncode == 0)
        finally:
            haproxy.kill()
    assert origin.requests[0].headers["X-Forwarded-For"] == "127.0.0.9"


@each_role
@pytest.mark.parametrize("by_signal", [True, False], ids=["SIGTERM", "API"])
def test_role_tells_systemd_when_it_is_ready_and_stopping(lab, make, by_signal):
    path = str(lab.folder / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(path)
        manager.settimeout(PATIENCE)
        node = make(lab, environment={"NOTIFY_SOCKET": path}, wait=False)
        assert manager.recv(100) == b"READY=1"
        assert node.admin("GET", "/ready").status == 200
        if by_signal:
            node.signal(signal.SIGTERM)
        else:
            assert node.admin("POST", "/v1/drain", b"").status == 200
        node.wait_for_exit()
        assert manager.recv(100) == b"STOPPING=1"


def test_support_files_are_staged_for_the_prefix(tmp_path):
    subprocess.run(["deploy/install-support", BINARY, tmp_path, "/opt/farm"], cwd=ROOT, check=True,
                   umask=0o077)
    prefix = tmp_path / "opt/farm"
    unit = prefix / "lib/systemd/system/tlsfarm@.service"
    assert "ExecStart=/opt/farm/bin/tlsfarm %i" in unit.read_text()
    assert unit.stat().st_mode & 0o777 == 0o644
    for name in ("man/man1/tlsfarm.1", "man/man1/tlsfarm-drill.1",
                 "bash-completion/completions/tlsfarm", "doc/tlsfarm/docs/guides/drills.md",
                 "doc/tlsfarm/deploy/examples/proxy.yaml"):
        assert (prefix / "share" / name).stat().st_size > 0


@pytest.mark.parametrize("path, line, is_allowed", [
    ("proxy/server/a.c", '#include "dcache/records/table.h"', True),
    ("proxy/server/a.c", '#include "base/tls/connection.h"', True),
    ("dcache/a.h", '#include "admin/admin.h"', False),
    ("balancer/a.c", '#include "proxy/options.h"', False),
    ("admin/a.c", '#include "base/../cli/output.h"', False),
    ("admin/a.c", '#  include "cli/terminal/output.h"', False),
    ("proxy/tests/a.c", '#include "cli/terminal/output.h"', False),
    ("base/net/a.c", '#include "base/core/span.h"', True),
    ("base/core/a.c", '#include "base/net/socket.h"', False),
    ("base/http/a.c", '#include "base/config/config.h"', False),
    ("proxy/a.c", '#include "proxy/server/client.h"', True),
    ("proxy/server/a.c", '#include "proxy/worker.h"', False),
    ("proxy/unlisted/a.c", "", False),
    ("proxy/cache/unlisted/a.c", "", False),
])
def test_lint_lets_includes_point_only_down(tmp_path, path, line, is_allowed):
    (tmp_path / "scripts").mkdir()
    script = shutil.copy(ROOT / "scripts/check-layers", tmp_path / "scripts")
    (tmp_path / path).parent.mkdir(parents=True)
    (tmp_path / path).write_text(line + "\n")
    done = subprocess.run([script], capture_output=True, text=True)
    assert (done.returncode == 0, path not in done.stdout) == (is_allowed, is_allowed)


def test_lint_names_a_circle_of_modules(tmp_path):
    (tmp_path / "scripts").mkdir()
    script = shutil.copy(ROOT / "scripts/check-layers", tmp_path / "scripts")
    (tmp_path / "admin").mkdir()
    for name, included in {"a.c": "a.h", "a.h": "b.h", "b.c": "c.h"}.items():
        (tmp_path / "admin" / name).write_text(f'#include "admin/{included}"\n')
    assert subprocess.run([script]).returncode == 0
    (tmp_path / "admin/c.c").write_text('#include "admin/a.h"\n')
    done = subprocess.run([script], capture_output=True, text=True)
    assert done.returncode == 1 and "admin/a -> admin/b -> admin/c -> admin/a" in done.stdout


@pytest.mark.skipif(not shutil.which("dpkg-query"), reason="not a Debian system")
def test_missing_package_is_installed_though_a_source_is_broken_and_never_without_root(tmp_path):
    script = shutil.copy(ROOT / "scripts/packages", tmp_path)
    (tmp_path / "packages.txt").write_text("build dpkg\nbuild tlsfarm-absent\ntest other\n")
    tools = tmp_path / "tools"
    tools.mkdir()
    for name in ("bash", "dirname", "dpkg-query", "sed", "awk", "sort"):
        (tools / name).symlink_to(shutil.which(name))

    def install(**stand_ins):
        for name, body in stand_ins.items():
            (tools / name).write_text(f"#!/bin/sh\n{body}\n")
            (tools / name).chmod(0o755)
        return subprocess.run([script, "install", "build"], env={"PATH": str(tools)},
                              capture_output=True, text=True)

    refused = install(id="echo 1000")
    assert refused.returncode == 1 and "run this as root first" in refused.stderr
    done = install(sudo='echo "$*"; case $* in *update*) exit 100;; *stdin*) read -r a; esac')
    assert done.returncode == 0 and "--no-install-recommends tlsfarm-absent\n" in done.stdout
