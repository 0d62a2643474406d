"""The release binary's defences, and where secrets may and may not be found."""
import base64
import contextlib
import hmac
import os
import re
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from harness.node import BINARY, SANITIZED, TOKEN
from harness.records import Farm, Visitor, order
from harness.redis import Redis
from harness.tls_clients import s_client
from harness.waiting import wait_until

pytestmark = pytest.mark.skipif(SANITIZED, reason="sanitizers bring their own flags and allocator")
PAGE = os.sysconf("SC_PAGE_SIZE")
PASSWORD = "redis-password-5f0c1d7e9a"


@pytest.mark.parametrize("flag, pattern", [
    pytest.param("--dynamic", r"FLAGS_1.*\bPIE\b", id="position independent"),
    pytest.param("--segments", r"GNU_RELRO", id="read-only relocations"),
    pytest.param("--dynamic", r"\bBIND_NOW\b", id="all bound at the start"),
    pytest.param("--segments", r"GNU_STACK.* RW  ", id="no executable stack"),
    pytest.param("--dyn-syms", r"__stack_chk_fail", id="stack protector"),
    pytest.param("--dyn-syms", r"__v?snprintf_chk", id="fortified"),
])
def test_release_binary_is_hardened(flag, pattern):
    shown = subprocess.run(["readelf", "--wide", flag, BINARY], capture_output=True, text=True,
                           check=True).stdout
    assert re.search(pattern, shown)


# What systemd's MemoryDenyWriteExecute does, by PR_SET_MDWE.
DENY_NEW_CODE = [sys.executable, "-c", "import ctypes, os, sys\n"
                 "assert ctypes.CDLL(None).prctl(65, *map(ctypes.c_ulong, (1, 0, 0, 0))) == 0\n"
                 "os.execvp(sys.argv[1], sys.argv[1:])"]


def test_regexes_match_and_give_up_where_new_machine_code_is_forbidden(lab):
    if subprocess.run([*DENY_NEW_CODE, "true"], capture_output=True).returncode != 0:
        pytest.skip("this kernel has no PR_SET_MDWE")
    proxy = lab.proxy(lab.origin(), prefix=DENY_NEW_CODE, site={"routes": [
        {"regex": r"^/slow/(a+)+$", "respond": 204},
        {"regex": r"^/u/((?:\w|-)+)$", "respond": {"body": "$1"}}]})
    name = "ann-" * 1500
    assert proxy.get(f"/u/{name}").text == name
    assert proxy.get("/slow/" + "a" * 40 + "!").status == 500


def test_crash_leaves_no_core_dump_even_where_dumps_are_on(lab):
    most = resource.getrlimit(resource.RLIMIT_CORE)[1]
    proxy = lab.proxy(lab.origin(), prefix=["env", "-C", lab.folder, "prlimit", f"--core={most}"])
    pid = proxy.process.pid
    # These two are all that a core_pattern with a pipe obeys.
    assert resource.prlimit(pid, resource.RLIMIT_CORE) == ((1, 1) if most else (0, 0))
    assert int(Path(f"/proc/{pid}/coredump_filter").read_text(), 16) == 0

    proxy.signal(signal.SIGABRT)
    ending = os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
    proxy.kill()
    assert ending.si_code == os.CLD_KILLED or most == 0


def used_parts(page_map, start, end):
    """The runs of pages that are in memory or swapped out, as pairs of addresses."""
    entries = os.pread(page_map.fileno(), (end - start) // PAGE * 8, start // PAGE * 8)
    top_bytes = entries[7 if sys.byteorder == "little" else 0::8]
    return [(start + run.start() * PAGE, start + run.end() * PAGE)
            for run in re.finditer(rb"[\x40-\xff]+", top_bytes)]


def memory_of(node):
    """All that it can write to, but for anonymous pages that it has not used, which are zero."""
    folder, pieces = Path(f"/proc/{node.process.pid}"), []
    try:
        memory = open(folder / "mem", "rb", buffering=0)
    except PermissionError:
        pytest.skip("this system forbids reading a child's memory")
    with memory, open(folder / "pagemap", "rb", buffering=0) as page_map:
        for *bounds, inode in re.findall(r"^(\w+)-(\w+) rw\S+ \S+ \S+ (\d+)",
                                         (folder / "maps").read_text(), re.M):
            whole = [int(bound, 16) for bound in bounds]
            for start, end in used_parts(page_map, *whole) if inode == "0" else [whole]:
                with contextlib.suppress(OSError):
                    pieces.append(os.pread(memory.fileno(), end - start, start))
    return b"".join(pieces)


def private_number(identity):
    return identity.private_key.private_numbers().private_value.to_bytes(32, "big")


def master_secret(proxy):
    """Of a new TLS 1.2 session."""
    said = s_client(proxy, "-tls1_2")
    return bytes.fromhex(re.search(r"Master-Key: (\w+)", said)[1])


def spellings(secret):
    """Its end alone, since an allocator overwrites the start of what is freed."""
    return [one[-16:] for one in (secret, secret.hex().encode(), secret.hex().upper().encode(),
                                  base64.b64encode(secret))]


def assert_absent(secrets, where):
    assert not [name for name, secret in secrets.items()
                if any(spelling in where for spelling in spellings(secret))]


@pytest.fixture
def proxy(lab):
    """With every kind of secret, and no idle origin connection to keep old settings alive."""
    (lab.folder / "redis.password").write_text(PASSWORD)
    farm = Farm(lab, Redis(lab, requirepass=PASSWORD), redis_password_file="redis.password")
    return farm.proxy(log_level="debug", site={"pool": {"max_idle": 0}}, proxy={
        "access_log": {"path": "access.log", "format": "json"}, "sessions": {"lifetime": "2s"}})


def secrets_of(lab):
    return {"token": TOKEN.encode(), "password": PASSWORD.encode(),
            "farm key": bytes.fromhex(lab.key_file.read_text()),
            "private key": private_number(lab.identity),
            "key file": lab.identity.key.read_bytes().splitlines()[2]}


def test_no_secret_is_in_a_log_a_page_or_an_error(lab, proxy):
    secrets = {**secrets_of(lab), "session": master_secret(proxy)}
    order(proxy, "revoke", session=Visitor(proxy).handle)
    pages = [proxy.admin("GET", path, token=token).body for token in (TOKEN, TOKEN + "x")
             for path in ("/", "/metrics", "/v1/status")]
    for key, wrong in [("redis", f"redis://:{PASSWORD}@127.0.0.1:1/x"),
                       ("redis", f"redis://:{PASSWORD}%@127.0.0.1:1"),
                       ("key_file", lab.token_file), ("key_file", lab.identity.key)]:
        right, proxy.config["farm"][key] = proxy.config["farm"][key], wrong
        refusal = proxy.reload()
        assert refusal.status == 400
        pages.append(refusal.body)
        proxy.config["farm"][key] = right
    proxy.stop()
    logs = [proxy.log_path.read_bytes(), (lab.folder / "access.log").read_bytes()]
    assert all(logs)
    assert_absent(secrets, b"".join(pages + logs))


def test_secrets_that_are_no_longer_needed_are_wiped(lab, proxy):
    secrets = secrets_of(lab)
    assert private_number(lab.identity)[::-1] in memory_of(proxy)  # as a little-endian BIGNUM
    assert memory_of(proxy).count(PASSWORD.encode()) == 1
    gone = {"token": secrets["token"], "key file": secrets["key file"],
            "farm key file": lab.key_file.read_bytes().strip(), "session": master_secret(proxy),
            "old key": secrets["private key"], "old key in use": secrets["private key"][::-1]}
    proxy.site.update(lab.ca.issue("localhost").site())
    assert proxy.reload().status == 200

    def left():
        memory = memory_of(proxy)
        return [name for name, secret in gone.items() if secret[-16:] in memory]
    with contextlib.suppress(AssertionError):
        wait_until(lambda: not left())
    assert not left()


def ticket_key(proxy):
    """The one that seals a new ticket. It lies behind its name, and proves itself by the MAC."""
    dump = s_client(proxy, "-tls1_2").partition("TLS session ticket:")[2]
    ticket = bytes.fromhex("".join(re.findall(r"^ +\w{4} - (.{47})", dump, re.M)).replace("-", " "))
    memory = memory_of(proxy)
    for name in re.finditer(re.escape(ticket[:16]), memory) if ticket else ():
        cipher_key, mac_key = (memory[name.end() + at:name.end() + at + 32] for at in (0, 32))
        if hmac.digest(mac_key, ticket[:-32], "sha256") == ticket[-32:]:
            return {"ticket cipher key": cipher_key, "ticket MAC key": mac_key}


@pytest.mark.parametrize("ended_by", ["rotation", "change of mode"])
def test_ticket_key_is_shown_nowhere_and_wiped_when_it_ends(lab, ended_by):
    repository = lab.repository(farm=lab.farm(), repository={"path": "records"}, log_level="debug")
    proxy = lab.proxy(lab.origin(), farm=lab.farm(), log_level="debug",
                      proxy={"sessions": {"mode": "tickets", "lifetime": "1s"}})
    nodes, secrets = (proxy, repository), wait_until(lambda: ticket_key(proxy))
    if ended_by == "change of mode":
        proxy.config["proxy"]["sessions"]["mode"] = "cache"
        assert proxy.reload().status == 200
    pages = [node.admin("GET", path).body for node in nodes
             for path in ("/", "/metrics", "/v1/status")]
    files = [path.read_bytes() for path in (lab.folder / "records").iterdir()]
    assert any(files)
    assert_absent(secrets, b"".join(pages + files + [node.log_path.read_bytes() for node in nodes]))

    def holds_key(node):
        memory = memory_of(node)
        return any(secret[-16:] in memory for secret in secrets.values())
    for node in nodes:
        wait_until(lambda: not holds_key(node), f"{node.name} to wipe the key")
