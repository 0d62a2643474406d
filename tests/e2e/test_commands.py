"""The command line: help, mistakes, keygen, the flag-only proxy and the admin commands."""
import contextlib
import json
import os
import re
import signal
import stat
import subprocess

import pytest

from harness.client import Connection
from harness.node import BINARY, ROOT, run
from harness.roles import each_role
from harness.waiting import PATIENCE, wait_until

COMMANDS = ["proxy", "repository", "balancer", "check", "explain", "keygen", "status", "purge",
            "revoke", "drain", "reload", "upgrade", "demo", "probe", "drill", "generate"]


def test_version_and_help():
    assert re.fullmatch(r"tlsfarm \d+\.\d+\.\d+\n", run("--version").stdout)
    overview, bare = run("--help"), run()
    assert (overview.returncode, bare.returncode, bare.stderr) == (0, 2, overview.stdout)
    assert re.findall(r"^  (\w+) ", overview.stdout, re.M) == COMMANDS


@pytest.mark.parametrize("command", COMMANDS)
def test_help_and_manual_page_give_the_same_flags(command):
    done = run(command, "--help")
    assert done.returncode == 0 and done.stdout.startswith(f"Usage: tlsfarm {command} ")
    page = run("generate", "man", command).stdout
    flags = re.findall(r"^  (?:-\w, )?(--[\w-]+)", done.stdout, re.M)
    assert flags and all(flag.replace("-", r"\-") in page for flag in flags)
    lint = subprocess.run(["mandoc", "-Tlint", "-Wwarning"], input=page, capture_output=True,
                          text=True)
    assert [line for line in lint.stdout.splitlines() if "missing date" not in line] == []


@pytest.mark.parametrize("words, expected", [
    ("dr", "drain drill"),
    ("drill kill-", "kill-proxy kill-proxy-http3 kill-repository kill-all-repositories"),
    ("drill --sessions t", "tickets"),
    ("purge --t", "--token-file --timeout --tag"),
    ("check -c some", "some.yaml"),
    ("status --admin s", ""),
])
def test_completion(tmp_path, words, expected):
    (tmp_path / "some.yaml").touch()
    script = f"""{run("generate", "completion").stdout}
        COMP_WORDS=(tlsfarm {words}); COMP_CWORD={len(words.split())}
        _tlsfarm; echo "${{COMPREPLY[*]}}" """
    done = subprocess.run(["bash", "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout.strip(), done.stderr) == (expected, "")


def test_configuration_reference_is_current():
    assert (ROOT / "docs/configuration.md").read_text() == run(
        "generate", "configuration").stdout, "run `make docs`"


@pytest.mark.parametrize("line, complaint", [
    ("porxy", "did you mean 'proxy'?"),
    ("-c file proxy", "a command must come before -c"),
    ("proxy", "give -c FILE, or --listen"),
    ("proxy -c file --origin http://a", "cannot be mixed"),
    ("proxy --listen 127.0.0.1:1 --origin http://a", "--cert FILE is required"),
    ("repository", "--config FILE is required"),
    ("balancer --confg file", "did you mean --config?"),
    ("keygen", "FILE is missing"),
    ("status", "--admin ADDR is required"),
    ("status --admin unix:none --token-file missing", "--token-file: "),
    ("purge --admin unix:none", "exactly one of"),
    ("purge --admin unix:none --all --tag a", "exactly one of"),
    ("revoke --admin unix:none", "exactly one of"),
    ("probe", "ADDR is missing"),
    ("probe 127.0.0.1:99999", "99999"),
    ("probe 127.0.0.1:1 --cert missing", "missing: No such file"),
    ("drill", "SCENARIO is missing"),
    ("drill kill-prxy", "did you mean 'kill-proxy'?"),
    ("drill earthquake", "unknown scenario 'earthquake'"),
    ("drill join --report missing/page.html", "cannot write missing/page.html"),
    ("drill join --report .", "Is a directory"),
    ("drill \x1b[2J\nx", "unknown scenario '?[2J?x'"),
])
def test_each_mistake_gets_one_line_and_status_2(tmp_path, line, complaint):
    done = run(*line.split(" "), cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert complaint in done.stderr


def test_output_that_cannot_be_written_is_a_failure():
    with open("/dev/full", "w") as full:
        assert subprocess.run([BINARY, "--help"], stdout=full, stderr=full).returncode == 1


def test_keygen_makes_a_private_key_and_never_overwrites(tmp_path):
    first, second, link = tmp_path / "first", tmp_path / "second", tmp_path / "link"
    assert run("keygen", first, umask=0).returncode == run("keygen", second).returncode == 0
    key = first.read_text()
    assert stat.S_IMODE(first.stat().st_mode) == 0o600 and key != second.read_text()

    link.symlink_to(tmp_path / "elsewhere")
    for taken in (first, link):
        done = run("keygen", taken)
        assert done.returncode == 1 and "never overwritten" in done.stderr
    assert first.read_text() == key and not link.exists()


def test_proxy_runs_from_flags_alone(lab):
    origin, port = lab.origin(lambda request: request.reply("served")), lab.port()
    odd_name = lab.folder / "it's: #1 \"cert\".pem"
    odd_name.write_bytes(lab.identity.cert.read_bytes())
    with subprocess.Popen([BINARY, "proxy", "--listen", f"127.0.0.1:{port}", "--cert",
                           odd_name.name, "--key", lab.identity.key, "--origin", origin.url,
                           "--admin", "unix:admin.sock"], cwd=lab.folder) as proxy:
        try:
            with wait_until(lambda: Connection(port, lab.context, host="b.test")) as connection:
                assert connection.get().text == "served"
            assert run("purge", "--admin", "unix:admin.sock", "--all",
                       cwd=lab.folder).returncode == 0
        finally:
            proxy.send_signal(signal.SIGINT)
        assert proxy.wait(PATIENCE) == 0


def test_bad_proxy_flags_are_named_without_a_place(lab):
    done = run("proxy", "--listen", lab.address(), "--cert", "missing.pem", "--origin",
               lab.origin().url, cwd=lab.folder)
    assert done.returncode == 2
    assert "missing.pem" in done.stderr and "command line" not in done.stderr


def call(command, node, *arguments):
    return run(command, "--admin", node.admin_address, "--token-file", node.lab.token_file,
               *arguments)


@pytest.fixture(scope="module")
def pair(shared_lab):
    origin = shared_lab.origin(lambda request: request.reply(
        request.headers["Tlsfarm-Session"],
        headers={"Cache-Control": "max-age=600", "Surrogate-Key": "news"}))
    proxies = [shared_lab.proxy(origin, farm=shared_lab.farm()) for _ in range(2)]
    shared_lab.wait_for_members(*proxies)
    return proxies


def test_status_for_people_and_for_scripts(shared_lab, pair):
    text = call("status", pair[0]).stdout
    assert re.search(rf"^Name: +{pair[0].name}$", text, re.M)
    assert re.search(rf"^{pair[1].name} +proxy +127.0.0.1:\d+ +alive", text, re.M)
    assert re.search(r"\d{4}-\d\d-\d\d \d\d:\d\d UTC", text)
    assert len(json.loads(call("status", pair[0], "--json").stdout)["members"]) == 2
    assert re.search(rf"^{pair[0].address} +\w+ +128$",
                     call("status", shared_lab.balancer(pair)).stdout, re.M)


@pytest.mark.parametrize("selector", [["https://localhost/a/b"], ["--url", "https://localhost/a/b"],
                                      ["--prefix", "https://localhost/a/"], ["--tag", "news"],
                                      ["--all"]])
def test_purge_through_another_node(pair, selector):
    def is_hit():
        return "hit" in pair[1].get("/a/b", {"Host": "localhost"}).headers["Cache-Status"]
    wait_until(is_hit)
    done = call("purge", pair[0], *selector)
    assert done.returncode == 0 and re.search(rf"{pair[1].name} +confirmed", done.stdout)
    assert not is_hit()


@pytest.mark.parametrize("everything", [False, True])
def test_revoke_through_another_node(pair, everything):
    with pair[1].connect() as connection:
        handle, session = connection.get(f"/handle-{everything}").text, connection.session
    done = call("revoke", pair[0], "--json", *(["--all"] if everything else ["--session", handle]))
    assert pair[1].name in json.loads(done.stdout)["confirmed"]
    assert not pair[1].connect(session=session).resumed


def test_refusals_and_wrong_addresses_fail_with_one_line(shared_lab, pair):
    for done, cause in [
        (run("status", "--admin", pair[0].admin_address), "give the token with --token-file"),
        (call("purge", pair[0], "not-a-url"), "answered 400"),
        (run("status", "--admin", shared_lab.address()), "Connection refused"),
        (run("status", "--admin", shared_lab.origin().address), "is that the admin.listen address"),
    ]:
        assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
        assert cause in done.stderr


def test_reload_and_drain(lab):
    proxy = lab.proxy(lab.origin())
    assert call("reload", proxy).stdout == "Reloaded.\n"
    proxy.config["proxy"]["sessoins"] = {}
    proxy.write_config()
    refused = call("reload", proxy)
    assert refused.returncode == 1 and re.search(r"yaml:\d+:\d+: .*sessoins", refused.stderr)
    assert proxy.get().status == 200

    assert call("drain", proxy).returncode == 0
    proxy.wait_for_exit()


def test_status_says_why_a_backend_is_down(lab):
    balancer = lab.balancer([lab.proxy(lab.origin(), start=False)])
    text = call("status", balancer).stdout
    assert re.search(r"^State: +ready$", text, re.M)
    assert re.search(r" down +0 +.*Connection refused$", text, re.M)


@each_role
def test_refused_reload_names_every_fault_to_the_caller_and_in_the_log(lab, make):
    node = make(lab)
    node.config.update({f"unheard_of_{i}": 1 for i in range(30)})
    node.write_config()
    assert call("reload", node).stderr.count("unknown key") == 30
    node.wait_for_log("unheard_of_29")
    assert sum("reload refused" in line for line in node.log.splitlines()) == 30


@each_role
def test_role_started_with_no_standard_descriptors_gives_their_numbers_to_nothing(lab, make):
    node = make(lab, prefix=["sh", "-c", 'exec "$@" <&- >&- 2>&-', "sh"])
    assert [os.readlink(f"/proc/{node.process.pid}/fd/{fd}") for fd in range(3)] == [os.devnull] * 3
    node.stop()


def test_log_loses_nothing_to_a_full_pipe_that_was_left_non_blocking(lab):
    node = lab.repository(farm=lab.farm(), start=False)
    node.write_config()
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(writer, b"\n" * 4096)
    node.process = subprocess.Popen([BINARY, "repository", "-c", node.config_path], stderr=writer)
    os.close(writer)
    wait_until(lambda: node.admin("POST", "/v1/reload", b"").status == 200)
    node.signal(signal.SIGTERM)
    with open(reader) as log:
        assert "admin: listening" in log.read()
    assert node.process.wait(PATIENCE) == 0
    node.kill()
