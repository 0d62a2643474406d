"""The repository role, and its records on disk."""
import resource

import pytest

from harness.netns import Network
from harness.node import run
from harness.records import Farm, Visitor, delete, get, is_hit, order, put, set_keys, trouble, warm
from harness.waiting import wait_until


def keeper(lab, **farm):
    return lab.repository(farm=lab.farm(**{"confirm_wait": "20s", **farm}),
                          repository={"path": "records"})


def files(lab):
    return sorted((lab.folder / "records").glob("records-" + "[0-9]" * 12))


def only_file(lab):
    wait_until(lambda: len(files(lab)) == 1, "older files to go")
    return files(lab)[0]


def test_kill_of_the_whole_farm_keeps_what_was_acknowledged(lab):
    repository = keeper(lab)
    proxy = Farm(lab, "peers").proxy()
    lab.wait_for_members(repository, proxy)
    revoked, spared = Visitor(proxy), Visitor(proxy)
    assert put(proxy, "16/gone", "v") == put(proxy, "16/kept", "a private basket") == 204
    assert delete(proxy, "16/gone") == 204
    order(proxy, "revoke", session=revoked.handle)
    repository.kill()
    proxy.kill()
    assert all(b"private" not in path.read_bytes() for path in files(lab))

    repository.start()
    proxy.start()
    assert (get(proxy, "16/kept"), get(proxy, "16/gone")) == (b"a private basket", 404)
    assert spared.resumes_on(proxy)
    assert not revoked.resumes_on(proxy)


def test_sessions_reach_the_disk_with_no_other_write(lab):
    repository = keeper(lab)
    proxy = Farm(lab, "peers").proxy()
    lab.wait_for_members(repository, proxy)
    size = only_file(lab).stat().st_size
    Visitor(proxy, "1.2")
    wait_until(lambda: only_file(lab).stat().st_size > size + 100)
    proxy.kill()
    repository.kill()
    assert repository.start().status()["farm"]["sessions"] == 1


def test_purge_made_while_a_proxy_was_stopped_outlasts_a_restart(lab):
    repository = keeper(lab)
    proxy = Farm(lab, "peers").proxy(proxy={"cache": {"path": "objects", "size": "64MiB"}})
    warm(proxy, "/cached/a")
    warm(proxy, "/cached/b")
    proxy.stop()
    order(repository, "purge", url="https://localhost/cached/a")
    repository.kill()
    repository.start()
    proxy.start()
    assert (is_hit(proxy, "/cached/a"), is_hit(proxy, "/cached/b")) == (False, True)


def test_torn_tail_loses_only_itself(lab):
    repository = keeper(lab)
    assert {put(repository, f"16/{number}", "v" * 100) for number in range(5)} == {204}
    repository.kill()
    path = only_file(lab)
    path.write_bytes(path.read_bytes()[:-50])
    repository.start()
    assert [get(repository, f"16/{number}") for number in range(5)] == [b"v" * 100] * 4 + [404]
    repository.wait_for_log(f"{path}: ignoring a torn tail")


@pytest.mark.parametrize("cause", ["damaged", "wrong key", "raise farm.memory"])
def test_file_that_cannot_be_loaded_is_named_and_left_alone(lab, cause):
    repository = keeper(lab)
    assert put(repository, "16/a", "v" * 30000) == 204
    repository.stop()
    path = only_file(lab)
    content = bytearray(path.read_bytes())
    if cause == "damaged":
        content[len(content) // 2] ^= 1
        path.write_bytes(content)
    elif cause == "wrong key":
        lab.key_file.unlink()
        run("keygen", lab.key_file)
    else:
        repository.config["farm"]["memory"] = "16KiB"
        repository.write_config()

    done = run("repository", "-c", repository.config_path)
    assert done.returncode == 1
    assert str(path) in done.stderr and cause in done.stderr
    assert files(lab) == [path] and path.read_bytes() == content


def test_folder_serves_one_repository_at_a_time(lab):
    keeper(lab)
    second = lab.repository(farm=lab.farm(), repository={"path": "records"}, start=False)
    second.write_config()
    done = run("repository", "-c", second.config_path)
    assert done.returncode == 1 and "in use by another repository" in done.stderr


def test_compaction_bounds_the_folder_and_keeps_the_latest(lab):
    repository = keeper(lab)
    assert put(repository, "16/early", "v") == 204
    for turn in range(100):
        assert put(repository, "16/busy", bytes([turn]) * 65536) == 204
    assert only_file(lab).stat().st_size < 5 << 20
    repository.kill()
    repository.start()
    assert (get(repository, "16/early"), get(repository, "16/busy")) == (b"v", bytes([99]) * 65536)


def test_change_of_key_reseals_the_folder(lab):
    repository = keeper(lab)
    assert put(repository, "16/a", "v") == 204
    run("keygen", lab.folder / "new.key")
    old, new = lab.key_file.read_text(), (lab.folder / "new.key").read_text()
    set_keys(lab.key_file, [new, old], [repository])
    repository.kill()
    lab.key_file.write_text(new)
    assert get(repository.start(), "16/a") == b"v"


def test_failing_disk_withholds_acknowledgements_and_mends_by_itself(lab):
    repository = keeper(lab)
    assert put(repository, "16/before", "v" * 30000) == 204
    repository.config["farm"]["confirm_wait"] = "200ms"
    assert repository.reload().status == 200
    limits = resource.prlimit(repository.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(repository.process.pid, resource.RLIMIT_FSIZE, (20000, limits[1]))
    assert put(repository, "16/during", "v") == 503
    assert "File too large" in wait_until(lambda: trouble(repository))

    resource.prlimit(repository.process.pid, resource.RLIMIT_FSIZE, limits)
    wait_until(lambda: not trouble(repository))
    assert repository.wait_for_log("File too large") == 1
    repository.kill()
    repository.start()
    assert (get(repository, "16/before"), get(repository, "16/during")) == (b"v" * 30000, b"v")


def test_full_repository_refuses_a_roomy_proxys_state_and_loses_none(lab):
    farm = Farm(lab, "repositories", memory="256KiB")
    repository, proxy = farm.nodes[0], farm.proxy(farm={"memory": "64MiB"})
    statuses = {number: put(proxy, f"16/{number}", b"v" * 10000) for number in range(30)}
    assert set(statuses.values()) == {204, 507}
    proxy.kill()
    assert all(get(repository, f"16/{number}") == b"v" * 10000
               for number, status in statuses.items() if status == 204)


def test_state_is_not_confirmed_with_every_repository_dead(lab):
    farm = Farm(lab, "repositories")
    proxy = farm.proxy(farm={"confirm_wait": "300ms"})
    farm.nodes[0].kill()
    assert put(proxy, "16/a", "v") == 503


def test_reload_that_needs_a_restart_changes_nothing(lab):
    repository = keeper(lab)
    repository.config["farm"]["memory"] = "1MiB"
    repository.config["repository"]["path"] = "elsewhere"
    response = repository.reload()
    assert response.status == 400
    assert "farm.memory" in response.text and "repository.path" in response.text
    assert put(repository, "16/a", "v") == 204


def test_repository_needs_a_farm(lab):
    repository = lab.repository(start=False)
    repository.write_config()
    done = run("repository", "-c", repository.config_path)
    assert done.returncode == 2 and "needs a farm section" in done.stderr


def fill_state(node, count=60):
    """About 4 KB a record. Returns the paths."""
    paths = [f"16/{number}" for number in range(count)]
    assert {put(node, path, path.ljust(4000)) for path in paths} == {204}
    return paths


@pytest.mark.parametrize("tier", ["repositories", "peers"])
def test_new_repository_that_is_too_small_is_not_ready_until_the_state_fits(lab, tier):
    farm = Farm(lab, tier)
    proxy = farm.proxy()
    paths = fill_state(proxy)
    small = lab.repository(farm=farm.section(memory="100KiB"), wait=False)
    wait_until(lambda: trouble(small) or small.admin("GET", "/ready").status == 200)
    assert small.admin("GET", "/ready").status == 503
    assert "raise farm.memory" in trouble(small)
    assert 404 not in {get(small, path) for path in paths}
    assert [get(proxy, path) for path in paths] == [path.ljust(4000).encode() for path in paths]

    assert proxy.admin("DELETE", "/v1/state/16?all=true").status == 204
    small.wait_ready()
    assert not trouble(small)


def test_peer_that_is_too_small_serves_but_calls_no_record_absent(lab):
    farm = Farm(lab, "peers")
    roomy = farm.proxy()
    paths = fill_state(roomy)
    small = farm.proxy(farm={"memory": "100KiB"})
    assert small.get().status == 200
    assert 404 not in {get(small, path) for path in paths}
    assert "raise farm.memory" in trouble(small)


def small_disk(lab):
    """A test host with a disk of its own on the folder `disk`."""
    host, disk = Network(lab).host(), lab.folder / "disk"
    disk.mkdir()
    host.must("mount", "-t", "tmpfs", "-o", "size=1m", "none", disk)
    return host, disk


SPOILED_DISKS = {
    "No space left": ("cat /dev/zero >{0}/filler || true", "rm {0}/filler"),
    "Read-only file system": ("mount -o remount,ro none {0}", "mount -o remount,rw none {0}"),
}


@pytest.mark.parametrize("is_new", [False, True], ids=["with-records", "new"])
@pytest.mark.parametrize("cause", SPOILED_DISKS, ids=["full", "read-only"])
def test_repository_starts_on_a_disk_that_takes_no_writes(lab, cause, is_new):
    host, disk = small_disk(lab)
    spoil, mend = (script.format(disk) for script in SPOILED_DISKS[cause])
    repository = host.network.repository(host=host, repository={"path": disk / "records"},
                                         farm={"confirm_wait": "20s"}, start=not is_new)
    if not is_new:
        assert put(repository, "16/before", "v") == 204
        repository.stop()
    host.must("sh", "-c", spoil)
    repository.config["farm"]["confirm_wait"] = "200ms"
    repository.start()
    assert cause in trouble(repository)
    before = 404 if is_new else b"v"
    assert get(repository, "16/before") == before
    assert put(repository, "16/during", "v") == 503

    host.must("sh", "-c", mend)
    wait_until(lambda: not trouble(repository))
    repository.kill()
    repository.start()
    assert (get(repository, "16/before"), get(repository, "16/during")) == (before, b"v")


def test_repository_restored_from_an_old_backup_undoes_nothing(lab):
    repository = keeper(lab)
    proxy = Farm(lab, "peers").proxy()
    lab.wait_for_members(repository, proxy)
    revoked = Visitor(proxy)
    assert put(proxy, "16/gone", "v") == put(proxy, "16/changed", "old") == 204
    path = only_file(lab)
    backup = path.read_bytes()
    assert delete(proxy, "16/gone") == put(proxy, "16/changed", "new") == 204
    order(proxy, "revoke", session=revoked.handle)
    repository.kill()

    path.write_bytes(backup)
    repository.start()
    proxy.kill()
    proxy.start()
    assert (get(proxy, "16/gone"), get(proxy, "16/changed")) == (404, b"new")
    assert not revoked.resumes_on(proxy)
