"""The status page, in a real browser."""
import datetime
import json

import pytest

from harness.backends import Backend, start_balancer
from harness.browser import Browser
from harness.node import TOKEN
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
