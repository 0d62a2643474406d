"""cache.lifetime_by_status."""
import pytest

from harness.caching import HIT, Pages, wait_for_hit
from harness.node import run


@pytest.fixture(scope="module")
def pages(shared_lab):
    return Pages(shared_lab)


@pytest.fixture(scope="module")
def proxy(shared_lab, pages):
    return shared_lab.proxy(pages.origin, site={
        "cache": {"default_lifetime": "1h", "lifetime_by_status": {404: "1m", 302: "1m", 410: 0}},
        "routes": [{"path": "/inherits/", "cache": {"share_wait": "1s"}}]})


@pytest.mark.parametrize("path, status, headers", [
    ("/404", 404, {}), ("/302", 302, {}), ("/inherits/302", 302, {}), ("/200", 200, {"Age": 100}),
    ("/stated", 404, {"Age": 100, "Cache-Control": "max-age=600"})])
def test_is_fresh(proxy, pages, path, status, headers):
    pages.serve(path, status=status, headers=headers)
    proxy.get(path)
    assert wait_for_hit(proxy, path).status == status


@pytest.mark.parametrize("path, status, headers", [
    ("/old", 404, {"Age": 100}), ("/unlisted", 307, {}), ("/zero", 410, {}),
    ("/private", 404, {"Cache-Control": "private"}), ("/cookie", 302, {"Set-Cookie": "a=b"})])
def test_is_fetched_each_time(proxy, pages, path, status, headers):
    pages.serve(path, status=status, headers=headers)
    assert HIT not in [proxy.get(path).headers["Cache-Status"] for _ in range(3)]
    assert pages.count(path) == 3


@pytest.mark.parametrize("status, words", [("any", "is not a status"), (429, "never stored")])
def test_bad_status_is_a_fault(lab, status, words):
    node = lab.proxy("http://127.0.0.1:1", start=False,
                     site={"cache": {"lifetime_by_status": {status: "1m"}}})
    node.write_config()
    assert words in run("check", "-c", node.config_path).stderr
