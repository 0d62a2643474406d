"""For `make test-install`: the package, a clone, the deployment guide and the files in deploy/."""
import os
import re
import shutil
import signal
import subprocess

import pytest
import yaml

from harness import netns
from harness.acme import ACME_PORT, Pebble
from harness.machine import Machine
from harness.node import ROOT
from harness.waiting import wait_until

DEPLOY = ROOT / "deploy"


def output_of(*command, **keywords):
    done = subprocess.run(command, capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def assert_demo_runs(program):
    assert output_of(program, "demo", "--once", cwd="/").count("session resumed") == 2


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("package")
    output_of("dpkg-deb", "--extract", *ROOT.glob("build/tlsfarm_*.deb"), folder)
    return folder


def test_package_runs_the_demo(unpacked):
    assert_demo_runs(unpacked / "usr/bin/tlsfarm")


def test_package_has_a_changelog_and_the_notice_of_what_is_compiled_in(unpacked):
    doc = unpacked / "usr/share/doc/tlsfarm"
    changelog = output_of("zcat", doc / "changelog.gz")
    version = output_of("dpkg-parsechangelog", "-l-", "-SVersion", input=changelog)
    assert output_of(unpacked / "usr/bin/tlsfarm", "--version") == f"tlsfarm {version}"
    is_compiled_in = "libllhttp" not in output_of("readelf", "-d", unpacked / "usr/bin/tlsfarm")
    assert ("Permission is hereby granted" in (doc / "copyright").read_text()) == is_compiled_in


def test_lintian_finds_no_fault_with_the_package():
    """Its spelling check is off: it takes the compiler's 8-byte pieces of words for mistakes."""
    output_of("lintian", "--fail-on", "error,warning,info", "--display-info",
              "--suppress-tags", "spelling-error-in-binary", *ROOT.glob("build/tlsfarm_*.deb"))


def test_clone_installs_runs_the_demo_and_uninstalls(tmp_path):
    clone, prefix = tmp_path / "clone", tmp_path / "prefix"
    output_of("git", "clone", "-q", ROOT.as_uri(), clone)
    as_typed = {key: value for key, value in os.environ.items() if not key.startswith("MAKE")}
    output_of("make", "install", f"PREFIX={prefix}", cwd=clone, env=as_typed)
    shutil.rmtree(clone)
    assert_demo_runs(prefix / "bin/tlsfarm")
    output_of("make", "uninstall", f"PREFIX={prefix}", cwd=ROOT)
    assert [path for path in prefix.rglob("*") if path.is_file()] == []


def test_systemd_accepts_the_unit_and_rates_it_well(unpacked, tmp_path):
    unit = tmp_path / "tlsfarm@proxy.service"
    unit.write_text((DEPLOY / "systemd/tlsfarm@.service").read_text().replace(
        "/usr/bin/tlsfarm", f"{unpacked}/usr/bin/tlsfarm"))
    manuals = {**os.environ, "MANPATH": f"{unpacked}/usr/share/man"}
    assert "tlsfarm" not in output_of("systemd-analyze", "verify", unit, env=manuals)
    output_of("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


def test_compose_accepts_its_file():
    services = output_of("docker-compose", "-f", DEPLOY / "docker/compose.yaml", "config",
                         "--services").split()
    assert sorted(services) == ["balancer", "origin", "proxy", "repository", "secrets"]


@pytest.mark.skipif(not shutil.which("kubectl"), reason="kubectl is not installed")
def test_kustomize_builds_manifests_that_refer_to_each_other():
    built = list(yaml.safe_load_all(output_of("kubectl", "kustomize", DEPLOY / "kubernetes")))
    (config,) = [one["metadata"]["name"] for one in built if one["kind"] == "ConfigMap"]
    pods = [one["spec"]["template"] for one in built if "template" in one.get("spec", {})]
    assert [pod["spec"]["volumes"][0]["configMap"]["name"] for pod in pods] == [config] * 2
    selected = {one["metadata"]["name"]: sum(
        one["spec"]["selector"].items() <= pod["metadata"]["labels"].items() for pod in pods)
        for one in built if one["kind"] == "Service"}
    assert selected == {"tlsfarm": 1, "tlsfarm-farm": 2}


@pytest.fixture
def machines(lab, monkeypatch):
    if os.geteuid() != 0:
        pytest.skip("installing on test hosts needs root")
    monkeypatch.setattr(netns, "user_namespaces_work", lambda: False)  # they need a second user
    network = netns.Network(lab)
    listener = network.switch.socket()
    listener.bind(("192.0.2.1", 8080))
    listener.listen()
    lab.origin(lambda request: request.reply(f"page for {request.headers['X-Forwarded-For']}"),
               where=listener)
    made = {name: lab.closing(Machine(network.host(), lab.folder, ROOT)) for name in "abc"}
    pebble = Pebble(lab, network.switch, at="192.0.2.1", names_at=made["a"].host.ip_address)
    for machine in made.values():  # each has its own /etc
        machine.host.must("tee", "-a", "/etc/ssl/certs/ca-certificates.crt",
                          script=lab.ca.cert.read_text() + pebble.root.read_text())
    return made


def follow_the_guide(machines):
    guide = (ROOT / "docs/guides/deploying.md").read_text()
    guide, count = re.subn(r"(?m)^ACME=.*", f"ACME=https://192.0.2.1:{ACME_PORT}/dir", guide)
    assert count == 1
    for hosts, script in re.findall(r"```sh\n# On (.*?)\n(.*?)```", guide, re.S):
        for name in re.findall(r"\b[abc]\b", hosts):
            printed = machines[name].run(script)
    return printed


def add_second_balancer(machines):
    a, b = machines["a"], machines["b"]
    for machine in machines.values():
        machine.run("sed -i \"s/_from: .*/_from: [$A, $B]/\" /etc/tlsfarm/proxy.yaml\n"
                    "tlsfarm reload --admin $ME:9400 --token-file admin.token")
    b.run(f"cat >/etc/tlsfarm/balancer.yaml <<'END'\n{a.run('cat /etc/tlsfarm/balancer.yaml')}END\n"
          "systemctl enable --now tlsfarm@balancer")
    for machine, swap in [(a, ""), (b, "s/2.11$/2.13/; s/2.12$/2.11/; s/2.13$/2.12/")]:
        machine.run(f"sed '{swap}' {DEPLOY}/keepalived/keepalived.conf >/run/keepalived.conf")
        machine.start("keepalived", "keepalived", "-nlP", "-f", "/run/keepalived.conf")


def test_the_guide_leads_to_a_farm_whose_balancer_can_fail(machines):
    printed = follow_the_guide(machines)
    assert printed.count(" alive") == 5 and "No gaps" in printed
    assert "page for 192.0.2.13" in printed and "https://example.com/" in printed

    def holders():
        return [name for name in "ab" if "192.0.2.100" in machines[name].run("ip address")]

    def handshake(flag):
        return machines["c"].run(
            f"openssl s_client -tls1_2 -connect 192.0.2.100:443 -servername $SITE {flag} session")

    add_second_balancer(machines)
    (first,) = wait_until(holders, "a balancer to take the address")
    assert "\nNew, " in handshake("</dev/null -sess_out")
    machines[first].stop("balancer", signal.SIGKILL)
    wait_until(lambda: holders() not in ([], [first], ["a", "b"]), "the address to move")
    assert "\nReused, " in handshake("</dev/null -sess_in")
