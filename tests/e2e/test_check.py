"""`tlsfarm check`, and configs as people save them."""
import codecs
import json
import re
import subprocess

import pytest
import yaml

from harness.client import Connection
from harness.node import BINARY, run
from harness.waiting import PATIENCE, wait_until

CLEAN = """\
name: edge
drain_timeout: 1s
farm:
  key_file: farm.key
  listen: {farm}
proxy:
  listen:
    - address: {listen}
      tls: true
  drain_delay: 0s
  cache:
    memory: 256MiB
  sites:
    - hosts: [b.test]
      cert: site.crt
      key: site.key
      origins: http://{closed}
    - hosts: [a.test]
      cert: site.crt
      key: site.key
      origins: {origin}
balancer:
  listen: {front}
  backends: {listen}
repository:
  path: records
"""


@pytest.fixture(scope="module")
def folder(shared_lab):
    (shared_lab.folder / "site.crt").symlink_to(shared_lab.identity.cert)
    (shared_lab.folder / "site.key").symlink_to(shared_lab.identity.key)
    (shared_lab.folder / "other.key").symlink_to(shared_lab.ca.issue("other").key)
    return shared_lab.key_file.parent


@pytest.fixture(scope="module")
def clean(shared_lab):
    origin = shared_lab.origin(lambda request: request.reply("site a"))
    places = {name: shared_lab.address() for name in ("farm", "listen", "front", "closed")}
    return CLEAN.format(origin=origin.url, **places)


def saved(folder, content):
    path = folder / "tried.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def test_sound_config_passes_and_nothing_is_made(folder, clean):
    done = run("check", "-c", saved(folder, clean.replace("256MiB", "1MiB\n    path: objects")))
    assert (done.returncode, done.stderr) == (0, "")
    assert not (folder / "records").exists() and not (folder / "objects").exists()


@pytest.mark.parametrize("old, new, place, words", [
    ("  cache:", "\tcache:", "11:1", ["tab", "space"]),
    ("drain_timeout: 1s", "name: again", "2:1", ["name", "line 1"]),
    ("  cache:", "  cahce:", "11:3", ["cahce", "'cache'"]),
    ("drain_timeout: 1s", "drain_timeout: 30", "2:16", ["unit", "30s"]),
    ("256MiB", "lots", "12:13", ["lots"]),
    ("tls: true", "tls: perhaps", "9:12", ["perhaps", "true"]),
    ("name: edge", "name: ${TLSFARM_UNSET}", "1:7", ["TLSFARM_UNSET"]),
    ("farm.key", "absent.key", "4:13", ["absent.key", "No such file"]),
    ("cert: site.crt", "cert: absent.crt", "15:13", ["absent.crt", "No such file"]),
    ("key: site.key", "key: other.key", r"1[56]:\d+", ["other.key", "site.crt"]),
    ("origins: http:", "origins: ftp:", "17:16", ["ftp"]),
    ("  backends:", "  spread: evenly\n  backends:", "24:11", ["evenly", "connection"]),
    ("  path: records", "  paht: records", "26:3", ["paht", "'path'"]),
])
def test_each_fault_has_its_place_and_cause_once(folder, clean, old, new, place, words):
    path = saved(folder, clean.replace(old, new, 1))
    done = run("check", "-c", path)
    assert (done.returncode, done.stdout) == (2, "")
    assert re.fullmatch(rf"{path}:{place}: .*\n", done.stderr), done.stderr
    assert all(word in done.stderr for word in words), done.stderr


@pytest.mark.parametrize("role", ["proxy", "repository", "balancer"])
def test_a_role_refuses_to_start_with_the_same_line(folder, clean, role):
    path = saved(folder, clean.replace("drain_timeout", "drain_timout"))
    done = run(role, "-c", path)
    assert (done.returncode, done.stderr) == (2, run("check", "-c", path).stderr)


def test_every_section_is_checked_unless_a_role_is_named(folder, clean):
    broken = clean.replace("256MiB", "lots").replace("  backends:", "  interval: 5\n  backends:")
    path = saved(folder, broken)
    assert re.findall(r"yaml:(\d+):", run("check", "-c", path).stderr) == ["12", "24"]
    assert re.findall(r"yaml:(\d+):", run("check", "-c", path, "--role", "proxy").stderr) == ["12"]
    assert run("check", "-c", path, "--role", "repository").returncode == 0


@pytest.mark.parametrize("content", ["", "name: edge\n", "- a list\n", "{", b"\0\1\xff" * 9])
def test_a_file_that_runs_no_role_is_a_fault(folder, content):
    done = run("check", "-c", saved(folder, content))
    assert done.returncode == 2 and re.match(r".*tried.yaml:\d+:\d+: ", done.stderr)


def test_missing_file_and_folder_are_named(folder):
    for path in (folder / "absent.yaml", folder):
        done = run("check", "-c", path)
        assert done.returncode == 2 and str(path) in done.stderr


@pytest.mark.parametrize("save", [
    lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
    lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    lambda text: text.rstrip().encode("utf-16-be"),
    lambda text: text.replace("true", "Yes").replace("256MiB", "256mb").replace("a.test", "A.TEST"),
    lambda text: text.replace("true", "TRUE").replace("a.test", "a.test."),
    lambda text: json.dumps(yaml.safe_load(text), indent="\t"),
], ids=["bom-crlf", "utf-16", "utf-16be-no-newline", "capitals", "final-dot", "json-tabs"])
def test_config_as_people_save_it_serves_like_the_clean_one(shared_lab, folder, clean, save):
    path = saved(folder, save(clean))
    assert run("check", "-c", path).stderr == ""
    port = int(re.search(r"address: .*:(\d+)", clean)[1])
    with subprocess.Popen([BINARY, "proxy", "-c", path]) as proxy:
        try:
            with wait_until(lambda: Connection(port, shared_lab.context, host="a.test")) as client:
                assert client.get().text == "site a"
        finally:
            proxy.terminate()
        assert proxy.wait(PATIENCE) == 0
