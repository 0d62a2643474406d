"""The disk store under a real proxy: stops, crashes, damage, and disks that fill up or fail."""
import contextlib
import os
import random
import resource
import threading

import pytest

from harness.node import SANITIZED, run
from harness.waiting import wait_until

KIB, MIB = 1 << 10, 1 << 20
SIZES = [0, 17, 3 * KIB, 40 * KIB, 256 * KIB, 700 * KIB]


def body_of(target):
    """A target is /SIZE/SEED, and may go on with anything."""
    size, seed = target.split("/")[1:3]
    return random.Random(f"{size}/{seed}").randbytes(int(size))


def serve(request):
    body = body_of(request.path)
    headers = {"Cache-Control": "max-age=3600", "ETag": '"1"'}
    if not request.path.endswith("/chunked"):
        return request.reply(body, headers=headers)
    request.head(200, {**headers, "Transfer-Encoding": "chunked"})
    request.send(b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body))


def targets(count, first=0):
    return [f"/{SIZES[i % len(SIZES)]}/{i}" for i in range(first, first + count)]


@pytest.fixture
def origin(lab):
    return lab.origin(serve)


@pytest.fixture
def folder(lab):
    return lab.folder / "objects"


@pytest.fixture
def start(lab, origin, folder):
    def start_proxy(prefix=(), **cache):
        cache = {"memory": "1MiB", "path": folder, "size": "32MiB", **cache}
        return lab.proxy(origin, proxy={"cache": cache}, workers=2, prefix=prefix)
    return start_proxy


def hits(proxy, wanted):
    """Checks every body. Returns the targets that were hits."""
    found = []
    with proxy.connect_plain() as connection:
        for target in wanted:
            reply = connection.request("GET", target)
            assert reply.status == 200 and reply.body == body_of(target), target
            if "; hit" in reply.headers["Cache-Status"]:
                found.append(target)
    return found


def purge(proxy, target):
    answer = proxy.admin("POST", "/v1/purge", {"url": f"http://localhost{target}"})
    assert answer.json()["confirmed"] == [proxy.name]


def restart(proxy):
    proxy.stop()
    proxy.start()


def limit_file_size(proxy, size):
    """Every write beyond this offset fails from now on."""
    resource.prlimit(proxy.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


@pytest.mark.parametrize("disks", [1, 3])
def test_clean_stop_keeps_every_object_but_the_purged(start, folder, disks):
    proxy = start(path=[folder / str(i) for i in range(disks)])
    wanted = targets(30)
    assert hits(proxy, wanted) == []
    purge(proxy, wanted[3])
    restart(proxy)
    kept = wanted[:3] + wanted[4:]
    assert proxy.status()["cache"] == {
        "objects": len(kept), "stored_bytes": sum(len(body_of(one)) for one in kept)}
    assert hits(proxy, wanted) == kept


def test_store_grows_and_shrinks_with_its_objects(start, folder):
    proxy, wanted = start(), targets(30)
    hits(proxy, wanted)
    purge(proxy, wanted.pop())
    for size in 200, 210, 24:
        proxy.stop()
        (folder / "tlsfarm.directory.new").write_text("left by a crash in the last resize")
        proxy.config["proxy"]["cache"]["size"] = f"{size}MiB"
        proxy.start()
        assert sorted(os.listdir(folder)) == ["tlsfarm.directory", "tlsfarm.pool"]
        assert size - 2 < sum(one.stat().st_size for one in folder.iterdir()) / MIB <= size
        assert hits(proxy, wanted) == wanted
    assert hits(proxy, targets(1, first=29)) == []


def test_terabyte_store_serves_and_purges_before_its_directory_is_read(lab, origin, folder):
    """The files are sparse since fallocate fails. The holes are read since lseek fails, and it
    fails slowly, so that reading them takes long and little CPU."""
    slow_sparse_disk = ["strace", "-Df", "--seccomp-bpf", "-o", "/dev/null", "-e",
                        "trace=fallocate,lseek", "-e", "inject=fallocate:error=EOPNOTSUPP", "-e",
                        "inject=lseek:error=EINVAL:delay_exit=3ms"]
    size_gib = 256 if SANITIZED else 1024  # a sanitizer is slow to map the index
    proxy = lab.proxy(origin, proxy={"cache": {"path": folder, "size": f"{size_gib}GiB"}},
                      prefix=slow_sparse_disk, environment={"LSAN_OPTIONS": "detect_leaks=0"})
    wanted = targets(24)
    hits(proxy, wanted)
    assert (folder / "tlsfarm.pool").stat().st_size > 0.99 * (size_gib << 30)
    for turn in range(2):
        if turn > 0:
            assert hits(proxy, wanted[2 * turn:]) == wanted[2 * turn:]
        with proxy.connect_plain() as connection:
            assert connection.request("PUT", wanted[2 * turn], body="new").status == 200
        purge(proxy, wanted[2 * turn + 1])  # which syncs
        assert (proxy.metric("tlsfarm_store_directory_unread_bytes") > 0) == (turn > 0)
        proxy.kill()
        proxy.start()
    assert hits(proxy, wanted) == wanted[4:]
    proxy.kill()


def test_kill_during_writes_leaves_right_bytes_or_misses(start):
    proxy = start(size="60MiB", sync_interval="20ms")
    for turn in range(3):
        purged, synced = f"/900/{turn}", f"/901/{turn}"
        written = []

        def write_until_killed():
            with contextlib.suppress(OSError, EOFError), proxy.connect_plain() as connection:
                for target in targets(10000, first=turn * 10000):
                    connection.request("GET", target)
                    written.append(target)

        writer = threading.Thread(target=write_until_killed)
        writer.start()
        wait_until(lambda: len(written) > 30, "writes to be under way")
        before_the_sync = written[-5:]
        hits(proxy, [purged, synced, synced])
        purge(proxy, purged)
        proxy.kill()
        writer.join()

        proxy.start()
        assert hits(proxy, [purged, synced]) == [synced]
        assert hits(proxy, list(dict.fromkeys(before_the_sync + written[::-1][:60])))
        assert proxy.metric("tlsfarm_store_disk_errors_total") == 0


@pytest.mark.parametrize("while_running", [False, True])
def test_flipped_bytes_never_reach_a_client(start, folder, while_running):
    proxy = start(size="8MiB")
    wanted = targets(24)
    hits(proxy, wanted)
    restart(proxy) if while_running else proxy.stop()

    chance = random.Random(1)
    for name, start_at, end, count in [("pool", 0, 4 * MIB, 12),
                                       ("directory", 640 * KIB, 768 * KIB, 20)]:
        with open(folder / f"tlsfarm.{name}", "r+b", buffering=0) as file:
            for place in chance.sample(range(start_at, end), count):
                os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, place)[0] ^ 1]), place)

    if not while_running:
        proxy.start()
    assert hits(proxy, wanted)
    assert proxy.metric("tlsfarm_store_disk_errors_total", operation="checksum") > 0


def test_files_cut_short_under_the_proxy_fail_no_request(start, folder):
    proxy = start()
    wanted = targets(18)
    hits(proxy, wanted)
    restart(proxy)
    for file in folder.iterdir():
        os.truncate(file, 0)
    assert hits(proxy, wanted) == []
    assert hits(proxy, wanted)


def test_full_disk_is_counted_and_bypassed(start, folder):
    folder.mkdir()
    mount = f'mount -t tmpfs -o size=2m small "{folder}" && exec "$@"'
    proxy = start(prefix=["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh"])
    proxy.wait_for_log("No space left on device")
    assert proxy.metric("tlsfarm_store_disks_failing") == 1
    assert proxy.metric("tlsfarm_store_disk_errors_total") == 1
    hits(proxy, targets(6))
    assert hits(proxy, ["/100/1", "/100/1"]) == ["/100/1"]


def test_failing_disk_is_bypassed_quietly_until_it_recovers(start):
    proxy = start(sync_interval="20ms")
    limit_file_size(proxy, 600 * KIB)
    hits(proxy, [f"/{5 * MIB}/1", f"/{5 * MIB}/2/chunked", *targets(30)])
    assert proxy.metric("tlsfarm_store_disks_failing") == 1
    assert proxy.metric("tlsfarm_store_disk_errors_total", operation="write") > 0
    assert proxy.wait_for_log("cannot write") == 1

    limit_file_size(proxy, resource.RLIM_INFINITY)
    proxy.wait_for_log("works again")
    later = targets(6, first=100)
    hits(proxy, later)
    restart(proxy)
    assert hits(proxy, later) == later


def test_purge_on_a_failing_disk_outlives_a_crash(start):
    proxy = start()
    hits(proxy, ["/100/1"])
    restart(proxy)
    limit_file_size(proxy, 64 * KIB)
    purge(proxy, "/100/1")
    proxy.kill()
    proxy.start()
    assert hits(proxy, ["/100/1"]) == []


def test_more_tiny_objects_than_slots(start):
    proxy = start(size="4MiB", average_object="1MiB", memory="64KiB")
    wanted = [f"/9/{i}" for i in range(2300)]
    hits(proxy, wanted)
    assert proxy.metric("tlsfarm_store_directory_evictions_total") > 0
    assert hits(proxy, wanted[-200:]) == wanted[-200:]
    assert len(proxy.log.splitlines()) < 20


def test_equal_bodies_take_their_room_once(start):
    proxy = start(memory="4MiB")
    hits(proxy, [f"/{MIB}/1/{name}" for name in [*range(11), "chunked"]])
    wait_until(lambda: proxy.status()["cache"] == {"objects": 12, "stored_bytes": MIB},
               "the status to count twelve names and one body")
    assert proxy.metric("tlsfarm_store_disk_written_bytes_total") < 2 * MIB


def test_body_larger_than_the_store_passes_through(start):
    proxy = start(size="4MiB")
    assert hits(proxy, 2 * [f"/{6 * MIB}/1", f"/{6 * MIB}/1/chunked"]) == []


def test_second_process_cannot_open_the_store_but_can_check_it(lab, origin, start, folder):
    first = start()
    hits(first, ["/100/1"])
    second = lab.proxy(origin, proxy={"cache": {"path": folder}}, start=False)
    second.write_config()
    assert run("check", "-c", second.config_path).returncode == 0
    refused = run("proxy", "-c", second.config_path)
    assert refused.returncode == 1
    assert f"{folder} is in use by another process" in refused.stderr
    restart(first)
    assert hits(first, ["/100/1"]) == ["/100/1"]
