"""The status page, in a real browser."""
import datetime
import json

import pytest

from harness.backends import Backend, start_balancer
from harness.browser import Browser
from harness.cache_peers import start_peer, wait_for_peers
from harness.http3_farm import Pages, http3_balancer, named_proxy, whoami
from harness.node import TOKEN, run
from harness.waiting import wait_until

MARKUP = "<img src=x onerror=alert(1)>&amp;"


@pytest.fixture(scope="module")
def browser():
    with Browser() as running:
        yield running


def show(browser, node):
    browser.open(f"http://{node.admin_address}/")


def rows(browser, table):
    return browser.evaluate(f"[...document.querySelectorAll('#{table} tbody tr')]"
                            ".map(row => [...row.cells].map(cell => cell.textContent))")


def figure(browser, title):
    return browser.evaluate(f"[...document.querySelectorAll('.chart')].find(chart => "
                            f"chart.firstChild.textContent == '{title}').children[1].textContent")


def give_token(browser, token):
    browser.wait_for("!unlock.hidden")
    browser.evaluate(f"token.value = {json.dumps(token)}; unlock.requestSubmit()")


def test_proxy_s_page_shows_members_origins_certificates_and_rates_as_text(lab, browser):
    origin = lab.origin(lambda request: request.reply("", headers={"Cache-Control": "max-age=600"}))
    identity = lab.ca.issue("localhost", lifetime=datetime.timedelta(hours=5, minutes=30))
    repository = lab.repository(name=f"repository {MARKUP}", farm=lab.farm())
    proxy = lab.proxy(origin, site=identity.site(), name=MARKUP, farm=lab.farm(),
                      admin={"token_file": None})
    lab.wait_for_members(repository, proxy)
    show(browser, proxy)
    browser.wait_for("document.querySelector('#members')")

    assert browser.text("h1") == MARKUP and browser.evaluate("document.images.length") == 0
    assert [(row[0], row[1], row[3]) for row in rows(browser, "members")] == [
        (MARKUP, "proxy", "alive"), (repository.name, "repository", "alive")]
    assert any(origin.address in row[1] and row[2] == "up" for row in rows(browser, "origins"))
    assert [row[3] for row in rows(browser, "certificates")] == ["5 h"]
    assert browser.text("#certificates .warn") == "5 h"

    with proxy.connect() as first:
        first.get("/")
        session = first.session

    def rates_are_full():
        proxy.get("/", session=session)
        return figure(browser, "Sessions resumed") == figure(browser, "Cache hits") == "100%"
    wait_until(rates_are_full)
    assert figure(browser, "Requests").endswith("/s")
    assert browser.errors == []
    assert all(url.startswith((f"http://{proxy.admin_address}/", "data:"))
               for url in browser.requests)


def test_balancer_s_page_asks_for_the_token_draws_the_buckets_and_notices_an_outage(lab, browser):
    light, heavy, failed = Backend(lab), Backend(lab), Backend(lab, status=500)
    balancer = start_balancer(lab, [light, heavy.row(weight=3), failed], interval="5s")
    show(browser, balancer)
    give_token(browser, "wrong")
    browser.wait_for("refusal.textContent")
    assert light.address not in browser.text() and "New connections" in browser.text()

    give_token(browser, TOKEN)
    browser.wait_for("document.querySelector('#buckets')")
    assert [(row[1], row[4]) for row in rows(browser, "backends")] == [
        ("up", "64"), ("up", "192"), ("down", "0")]
    colours = "[...document.querySelectorAll('{}')].map(one => one.style.background)"
    cells = browser.evaluate(colours.format("#buckets i"))
    assert [cells.count(one) for one in browser.evaluate(colours.format(".swatch"))] == [64, 192, 0]
    assert not any(TOKEN in url for url in browser.requests)

    browser.resize(360, 640)
    assert browser.evaluate("document.documentElement.scrollWidth") == 360
    balancer.kill()
    browser.wait_for("document.querySelector('main.stale')")
    assert "does not answer" in browser.text("#notice") and browser.errors == []


def test_policy_stops_any_script_but_the_page_s_own(lab, browser):
    show(browser, start_balancer(lab, [Backend(lab)], interval="5s"))
    with pytest.raises(AssertionError, match="TrustedHTML"):
        browser.evaluate("document.body.innerHTML = '<b>markup</b>'")
    assert browser.evaluate("fetch('data:,').then(() => 'allowed', () => 'blocked')") == "blocked"


def test_page_shows_a_certificate_s_next_attempt_and_problem(lab, browser):
    proxy = lab.proxy(lab.origin(), site={"ocsp_fetch": True}, admin={"token_file": None})
    error = wait_until(lambda: proxy.status()["certificates"][0].get("error"))
    show(browser, proxy)
    ((*_, state, next_attempt, problem),) = wait_until(lambda: rows(browser, "certificates"))
    assert (state, problem) == ("valid", error) and next_attempt.startswith(("in ", "now"))


def test_long_table_puts_the_failing_site_first_and_can_be_expanded_and_filtered(lab, browser):
    origin = lab.origin()
    sites = [lab.site(origin, hosts=[f"site{number}.test"]) for number in range(14)]
    sites.append(lab.site(f"http://{lab.address()}", hosts=["z.test"]))
    proxy = lab.proxy(origin, proxy={"sites": sites}, admin={"token_file": None})
    with proxy.connect_plain(host="z.test") as connection:
        assert [connection.get().status for _ in range(3)] == [502] * 3
    show(browser, proxy)
    browser.wait_for("document.querySelector('#incident #errors')")
    assert "z.test is down: Connection refused" in browser.text("#verdict")
    assert len(rows(browser, "sites")) == 10 and rows(browser, "sites")[0][0] == "z.test"

    for count in (15, 10):
        browser.evaluate("document.querySelector('#sites + button').click()")
        assert len(rows(browser, "sites")) == count
    browser.evaluate("filter.value = 'SITE9.'; filter.dispatchEvent(new Event('input'))")
    assert [row[0] for row in rows(browser, "sites")] == ["site9.test"] and browser.errors == []


def test_page_shows_cache_peers_and_a_failed_upgrade_and_keeps_refusals_low(lab, browser):
    origin = lab.origin()
    proxy, other = (start_peer(lab, origin, admin={"token_file": None}) for _ in range(2))
    wait_for_peers(proxy, other)
    assert proxy.get("no-path").status == 400
    proxy.config["workers"] = "many"
    proxy.write_config()
    assert run("upgrade", "--pid", proxy.process.pid).returncode == 1
    show(browser, proxy)
    browser.wait_for("document.querySelector('#sections #errors')")
    assert "1 of 1 up" in browser.text("#facts")
    assert "The last upgrade failed" in browser.text("#verdict") and browser.errors == []


def test_pages_show_http3(lab, browser):
    proxy = named_proxy(lab, Pages(lab), "one", admin={"token_file": None})
    balancer = http3_balancer(lab, [proxy], admin={"token_file": None})
    show(browser, balancer)
    browser.wait_for("document.querySelector('#backends')")
    assert "HTTP/3" in browser.text("#backends") and rows(browser, "backends")[0][8] == "up"

    show(browser, proxy)
    browser.wait_for("document.querySelector('.chart')")
    assert "HTTP/3" not in browser.text("#charts")
    whoami(proxy.port)
    browser.wait_for("charts.innerText.includes('New HTTP/3 connections')")
    assert browser.errors == []
