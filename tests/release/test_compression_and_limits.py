"""Compressed copies and reports of rate limits, beside a release that knows neither."""
import gzip

from builds import NEW, OLD
from harness.caching import FRESH, Pages, outcome
from harness.records import Farm, Visitor
from harness.waiting import wait_until


def test_one_store_serves_the_release_before_and_after_it_holds_copies(lab):
    pages, text, asked = Pages(lab), b"a page " * 5000, {"Accept-Encoding": "gzip"}
    pages.serve("/", text, {**FRESH, "Content-Type": "text/html"})
    proxy = lab.proxy(pages.origin, binary=OLD,
                      proxy={"cache": {"path": "objects", "size": "32MiB"}})
    proxy.get("/", asked)
    proxy.stop()

    proxy.binary, proxy.site["compress"] = NEW, True
    assert gzip.decompress(proxy.start().get("/", asked).body) == text
    assert proxy.metric("tlsfarm_compression_copies_total") == 1
    proxy.stop()

    proxy.binary = OLD
    del proxy.site["compress"]
    again = proxy.start().get("/", asked)
    assert (outcome(again), again.body, pages.count("/")) == ("hit", text, 1)


def test_limits_are_shared_in_a_farm_that_has_nodes_of_the_release(lab):
    farm = Farm(lab, "repositories", repositories=0)
    farm.repository(binary=OLD)
    old = farm.proxy(binary=OLD)
    first, second = farm.proxies(
        2, binary=NEW, site={"routes": [{"path": "/limited", "rate_limit": "1/h"}]})
    assert first.get("/limited").status == 200
    wait_until(lambda: second.metric("tlsfarm_rate_limit_reports_received_total"), "the report")
    assert (second.get("/limited").status, old.get("/limited").status) == (429, 200)
    assert Visitor(first).resumes_on(old)
