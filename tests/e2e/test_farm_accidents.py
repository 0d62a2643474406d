"""What the farm answers when nodes start in an unlucky order, are cut off, come and go, or are far
apart."""
import re
import time

import pytest

from harness.distance import FarmNetwork
from harness.node import run
from harness.records import Visitor, delete, get, names, put, serve_handle, trouble
from harness.waiting import wait_until


def purge(node):
    response = node.admin("POST", "/v1/purge", {"tag": "pages"})
    return response.status, response.json()


def wait_until_dead(watcher, *nodes):
    def dead():
        return {one["name"] for one in watcher.status()["members"] if one["state"] == "dead"}
    wait_until(lambda: dead() >= names(nodes), "the members to count as dead")


def restart_without_repository(lab, **settings):
    """A farm that held two records, and of which only the proxies have started again."""
    origin = lab.origin()
    proxies = [lab.proxy(origin, farm=lab.farm(**settings)) for _ in range(2)]
    repository = lab.repository(farm=lab.farm(**settings), repository={"path": "records"})
    lab.wait_for_members(repository, *proxies)
    assert put(proxies[0], "16/a", "old") == put(proxies[0], "16/b", "old") == 204
    for node in (*proxies, repository):
        node.stop()
    lab.wait_for_members(*[proxy.start() for proxy in proxies])
    return repository, proxies


def test_late_repository_brings_back_nothing_that_was_deleted_or_replaced(lab):
    repository, proxies = restart_without_repository(lab)
    assert delete(proxies[0], "16/a") == put(proxies[1], "16/b", "new", ttl="1s") == 204
    time.sleep(5.5)  # longer than a delete is usually remembered
    lab.wait_for_members(repository.start(), *proxies)
    wait_until(lambda: repository.status()["farm"]["state_records"] == 0, "the repository to sync")
    for node in (repository, *proxies):
        assert get(node, "16/a") == get(node, "16/b") == 404


def test_declared_second_tier_is_not_replaced_by_peers(lab):
    repository, proxies = restart_without_repository(lab, second_tier="repositories")
    assert get(proxies[0], "16/a") == delete(proxies[0], "16/b") == purge(proxies[0])[0] == 503
    assert proxies[0].status()["farm"]["second_tier"] == "repositories"
    assert "none is alive" in trouble(proxies[0])
    assert proxies[0].get().status == 200

    lab.wait_for_members(repository.start(), *proxies)
    wait_until(lambda: get(proxies[1], "16/a") == b"old", "the repository to answer")
    wait_until(lambda: get(repository, "16/b") == get(proxies[1], "16/none") == 404, "the delete")
    assert trouble(proxies[0]) is None


def two_repositories_and_a_proxy(lab):
    declared = {"second_tier": "repositories"}
    nodes = [lab.repository(farm=lab.farm(**declared), repository={"path": path})
             for path in ("first", "second")]
    nodes.append(lab.proxy(lab.origin(), farm=lab.farm(**declared)))
    lab.wait_for_members(*nodes)
    assert put(nodes[2], "16/early", "v") == 204
    return nodes


def test_repository_that_missed_a_write_and_starts_alone_calls_nothing_absent(lab):
    first, second, proxy = two_repositories_and_a_proxy(lab)
    first.stop()
    assert put(proxy, "16/late", "v") == 204
    proxy.stop()
    second.stop()
    lab.wait_for_members(first.start(), proxy.start())
    assert get(proxy, "16/late") == get(first, "16/late") == 503
    assert get(proxy, "16/early") == b"v" and put(proxy, "16/new", "v") == 204
    assert "what it missed" in trouble(first)

    lab.wait_for_members(first, second.start(), proxy)
    wait_until(lambda: get(proxy, "16/late") == b"v" and get(proxy, "16/none") == 404, "the sync")
    wait_until(lambda: trouble(first) is None, "the trouble to end")


def test_repository_that_was_cut_off_calls_nothing_absent_while_the_other_is_down(lab):
    network, declared = FarmNetwork(lab), {"second_tier": "repositories"}
    first, second = (lab.repository(farm=network.farm(**declared)) for _ in range(2))
    proxy = lab.proxy(lab.origin(), farm=network.farm(**declared))
    lab.wait_for_members(first, second, proxy)
    assert put(proxy, "16/early", "v") == 204
    network.cut(first, second, proxy)
    wait_until_dead(first, second, proxy)
    second.stop()
    network.heal()
    lab.wait_for_members(first, proxy)
    assert "what it missed" in wait_until(lambda: trouble(first))
    assert get(proxy, "16/none") == 503


def test_repository_that_outlives_the_other_still_says_what_is_absent(lab):
    first, second, proxy = two_repositories_and_a_proxy(lab)
    first.stop()
    proxy.stop()
    lab.wait_for_members(second, proxy.start())
    assert get(proxy, "16/none") == get(second, "16/none") == 404
    assert trouble(second) is None


def test_proxy_at_a_repositorys_address_does_not_make_a_farm_of_peers(lab):
    origin, section = lab.origin(), lab.farm()
    repository, proxy = lab.repository(farm=section), lab.proxy(origin, farm=lab.farm())
    lab.wait_for_members(repository, proxy)
    repository.stop()
    lab.wait_for_members(proxy, lab.proxy(origin, farm=section))
    assert put(proxy, "16/a", "v") == 503


@pytest.mark.parametrize("role", ["repository", "proxy"])
def test_revocation_that_only_a_cut_off_proxy_holds_fails(lab, role):
    network, origin = FarmNetwork(lab), lab.origin(serve_handle)
    other = lab.repository(farm=network.farm()) if role == "repository" \
        else lab.proxy(origin, farm=network.farm())
    proxy = lab.proxy(origin, farm=network.farm(confirm_wait="300ms"))
    lab.wait_for_members(other, proxy)
    command = ["revoke", "--admin", proxy.admin_address, "--token-file", lab.token_file,
               Visitor(proxy).handle]
    network.cut(proxy, other)
    done = run(*command)
    assert done.returncode == 1 and "503" in done.stderr and "repeat it" in done.stderr
    network.heal()
    wait_until(lambda: run(*command).returncode == 0, "the revocation to be held")


def test_join_address_that_has_never_answered_is_pending(lab):
    silent = lab.address()
    proxy = lab.proxy(lab.origin(), farm=lab.farm(join=[silent]))
    status, answer = purge(proxy)
    assert (status, answer["confirmed"], answer["pending"]) == (503, [proxy.name], [silent])


def test_one_repository_of_two_does_not_vouch_for_the_other_side_of_a_partition(lab):
    network = FarmNetwork(lab)
    far = lab.repository(farm=network.farm())
    near = lab.repository(farm=network.farm(), repository={"path": "records"})
    proxy = lab.proxy(lab.origin(), farm=network.farm())
    lab.wait_for_members(far, near, proxy)
    assert put(proxy, "16/a", "v") == 204
    network.cut(far, near, proxy)
    near.stop()
    proxy.stop()
    lab.wait_for_members(near.start(), proxy.start())
    status, answer = purge(proxy)
    assert (status, answer["pending"]) == (200, [far.config["farm"]["advertise"]])


def test_new_proxy_names_a_member_that_only_others_have_met(lab):
    network, origin = FarmNetwork(lab), lab.origin()
    repository = lab.repository(farm=network.farm())
    lost = lab.proxy(origin, farm=network.farm())
    lab.wait_for_members(repository, lost)
    section = network.farm(join=[repository.config["farm"]["advertise"]])
    newcomer = lab.proxy(origin, farm=section, start=False)
    network.cut(lost, repository, newcomer)
    status, answer = purge(newcomer.start())
    assert (status, answer["pending"]) == (200, [lost.name])


def test_proxies_that_stopped_in_order_have_left_and_are_seldom_greeted(lab):
    origin, repository, gone = lab.origin(), lab.repository(farm=lab.farm()), []
    for _ in range(16):
        gone.append(lab.proxy(origin, farm=lab.farm()))
        lab.wait_for_members(repository, gone[-1])
        gone[-1].stop()
    wait_until_dead(repository, *gone)
    status, answer = purge(repository)
    assert (status, answer["pending"], set(answer["left"])) == (200, [], names(gone))

    def greetings_in_a_second():
        before = repository.metric("tlsfarm_farm_datagrams_sent_total", kind="hello")
        time.sleep(1)
        return repository.metric("tlsfarm_farm_datagrams_sent_total", kind="hello") - before
    wait_until(lambda: greetings_in_a_second() <= 8, "the greetings to back off", timeout=10)


def test_new_peer_learns_which_of_its_join_addresses_were_left(lab):
    origin = lab.origin()
    first, gone = (lab.proxy(origin, farm=lab.farm()) for _ in range(2))
    lab.wait_for_members(first, gone)
    gone.stop()
    wait_until_dead(first, gone)
    status, answer = purge(lab.proxy(origin, farm=lab.farm()))
    assert (status, answer["pending"]) == (200, [])


@pytest.mark.parametrize("round_trip_s", [0.08, 0.16])
def test_distant_members_resume_every_session_once_the_waits_are_as_advised(lab, round_trip_s):
    network, origin = FarmNetwork(lab, round_trip_s), lab.origin(serve_handle)
    repository = lab.repository(farm=network.farm())
    proxies = [lab.proxy(origin, farm=network.farm(ack_wait=None, lookup_wait=None))
               for _ in range(2)]
    lab.wait_for_members(repository, *proxies)
    for proxy in proxies:
        advice = dict(re.findall(r"farm\.(\w+) to (\d+ms)", wait_until(lambda: trouble(proxy))))
        assert set(advice) == {"ack_wait", "lookup_wait"}
        proxy.wait_for_log("too long for this node's waits")
        proxy.config["farm"].update(advice)
        assert proxy.reload().status == 200
        wait_until(lambda: trouble(proxy) is None, "the advice to be withdrawn")

    visits = 10
    assert all(Visitor(proxies[0]).resumes_on(proxies[1]) for _ in range(visits))
    # A busy machine may hold up an ACK now and then. Deaf timers resend each write several times.
    assert proxies[0].metric("tlsfarm_farm_repairs_total") < visits
