"""A farm on Redis, and a repository's disk, under clocks that are wrong."""
import pytest

from harness.clocks import Clock
from harness.node import TOKEN
from harness.records import Farm, Visitor, delete, get, names, order, put, trouble
from harness.relay import Relay
from harness.waiting import wait_until

DAY_S = 24 * 3600


def test_wrong_clock_is_named_on_every_proxy_and_spoils_no_later_write(lab):
    farm, clock = Farm(lab, "redis"), Clock(lab, DAY_S)
    wrong, right = farm.proxy(environment=clock.environment), farm.proxy()
    assert "this node's clock is 1d ahead" in wait_until(lambda: trouble(wrong), "trouble", 10)
    assert f"the clock of {wrong.name} is 1d ahead" in wait_until(lambda: trouble(right))
    assert put(wrong, "16/a", "first") == put(right, "16/a", "second") == 204

    clock.set(0)
    wait_until(lambda: not trouble(wrong) and not trouble(right))
    assert get(wrong, "16/a") == b"second"


def test_table_delete_removes_what_was_written_under_a_clock_that_is_ahead(lab):
    farm = Farm(lab, "redis")
    wrong, right = farm.proxy(environment=Clock(lab, DAY_S).environment), farm.proxy()
    assert put(wrong, "16/a", "v") == 204
    wait_until(lambda: "1d ahead" in (trouble(right) or ""), "the clock to be noticed", 10)
    assert delete(right, "16?all=true") == 204
    wait_until(lambda: get(wrong, "16/a") == get(right, "16/a") == 404, "the record to go")


@pytest.mark.parametrize("since", ["corrected", "stopped"])
def test_table_delete_removes_what_was_written_under_a_clock_that_was_ahead(lab, since):
    farm, clock = Farm(lab, "redis"), Clock(lab, DAY_S)
    wrong = farm.proxy(environment=clock.environment)
    assert {put(wrong, f"16/{key}", "v") for key in "abc"} == {204}
    ledger, = farm.redis("KEYS", "*:ledger")
    assert int(farm.redis("HGET", ledger, "count")) < 3  # one mark stands for many writes
    clock.set(0) if since == "corrected" else wrong.stop()

    deleter = farm.proxy()
    wait_until(lambda: not trouble(deleter), "the clock to be forgotten")
    assert delete(deleter, "16?all=true") == 204
    assert get(deleter, "16/a") == 404
    assert put(deleter, "16/b", "new") == 204
    reader = farm.proxy()
    assert [get(reader, f"16/{key}") for key in "abc"] == [404, b"new", 404]


def test_table_delete_under_a_clock_that_is_ahead_spoils_no_later_one(lab):
    farm = Farm(lab, "redis")
    wrong = farm.proxy(environment=Clock(lab, DAY_S).environment)
    assert delete(wrong, "16?all=true") == 204
    wrong.stop()
    writer, deleter = farm.proxies(2)
    assert put(writer, "16/a", "first") == put(writer, "16/a", "second") == 204
    assert delete(deleter, "16?all=true") == 204
    wait_until(lambda: get(writer, "16/a") == get(deleter, "16/a") == 404, "the record to go")


def test_slow_proxy_that_missed_a_revocation_of_all_still_revokes_all(lab):
    farm, nowhere = Farm(lab, "redis"), lab.port()
    right = farm.proxy(farm={"confirm_wait": "300ms"})
    order(right, "revoke", all=True)
    visitor = Visitor(right)

    path = Relay(lab, nowhere)
    slow = lab.proxy(farm.origin, environment=Clock(lab, -600).environment,
                     farm=farm.section(redis=f"redis://127.0.0.1:{path.port}"))
    before = slow.status()["records"]
    with slow.dial_admin() as admin:
        admin.ask("POST", "/v1/revoke", {"Authorization": f"Bearer {TOKEN}"}, '{"all": true}')
        wait_until(lambda: slow.status()["records"] > before, "the order to be taken")
        path.target = farm.redis.port
        assert set(admin.response().json()["confirmed"]) == names([right, slow])
    assert not visitor.resumes_on(right)


def test_repository_that_ran_under_a_wrong_clock_keeps_its_records(lab):
    clock = Clock(lab, -DAY_S)
    repository = lab.repository(farm=lab.farm(), repository={"path": "records"},
                                environment=clock.environment)
    assert put(repository, "16/a", "v", ttl="1h") == 204
    first, = (lab.folder / "records").iterdir()
    clock.set(0)
    wait_until(lambda: not first.exists(), "a file with the right times", 10)
    repository.kill()
    assert get(repository.start(), "16/a") == b"v"
