"""What the release stored opens whole in this tree's program."""
import random

import pytest

from builds import NEW, OLD
from harness.caching import FRESH
from harness.records import Farm, Visitor, delete, get, is_hit, order, put, warm

KEPT = [("/0/a", ""), ("/17/a", ""), ("/40000/a", ""), ("/3000000/a", ""), ("/900/tagged", ""),
        ("/900/vary", "en"), ("/900/vary", "fr")]
PURGES = {"/900/url": {"url": "https://localhost/900/url"}, "/900/tag": {"tag": "tag"},
          "/901/prefix": {"prefix": "https://localhost/901/"}}


def body_of(path, language):
    """A path is /SIZE/TAG."""
    return random.Random(path + language).randbytes(int(path.split("/")[1]))


def serve(request):
    tag = request.path.split("/")[2]
    headers = {**FRESH, "Surrogate-Key": tag, "ETag": f'"{tag}"'}
    if tag == "vary":
        headers["Vary"] = "Accept-Language"
    request.reply(body_of(request.path, request.headers.get("Accept-Language", "")),
                  headers=headers)


def is_whole_hit(proxy, path, language=""):
    reply = proxy.get(path, {"Accept-Language": language} if language else {})
    assert reply.body == body_of(path, language), path
    assert reply.headers["ETag"] == f'"{path.split("/")[2]}"'
    return "; hit" in reply.headers["Cache-Status"]


@pytest.mark.parametrize("ending, next_size", [("stop", "64MiB"), ("kill", "64MiB"),
                                               ("kill", "300MiB")])
def test_object_store(lab, ending, next_size):
    origin = lab.origin(serve)
    cache = {"memory": "16MiB", "path": lab.folder / "objects", "size": "64MiB"}
    proxy = lab.proxy(origin, proxy={"cache": cache}, binary=OLD)
    for wanted in [*KEPT, *((path, "") for path in PURGES)]:
        assert not is_whole_hit(proxy, *wanted)
        assert is_whole_hit(proxy, *wanted)
    for what in PURGES.values():  # a purge is synced at once, with what was stored before it
        assert order(proxy, "purge", **what) == ({proxy.name}, set())
    getattr(proxy, ending)()

    fetches = len(origin.requests)
    proxy.binary = NEW
    proxy.config["proxy"]["cache"]["size"] = next_size
    proxy.start()
    assert [wanted for wanted in KEPT if not is_whole_hit(proxy, *wanted)] == []
    assert len(origin.requests) == fetches
    assert [path for path in PURGES if is_whole_hit(proxy, path)] == []
    order(proxy, "purge", tag="tagged")
    assert not is_whole_hit(proxy, "/900/tagged")


@pytest.mark.parametrize("guesses", [False, True])
def test_lifetime_that_the_release_guessed_is_not_believed(lab, guesses):
    def guard(request):
        if "X-Api-Key" not in request.headers:
            return request.reply("no", 403)
        request.reply("secret", headers={"Last-Modified": "Mon, 01 Jan 2018 00:00:00 GMT"})
    cache = {"path": lab.folder / "objects", "size": "8MiB"}
    proxy = lab.proxy(lab.origin(guard), proxy={"cache": cache}, binary=OLD)
    proxy.get("/", {"X-Api-Key": "1"})
    assert proxy.get("/").text == "secret"
    proxy.stop()
    proxy.binary = NEW
    proxy.site["cache"] = {"guess_lifetime": guesses}
    assert proxy.start().get("/").status == 403


@pytest.mark.parametrize("mode", ["cache", "tickets"])
@pytest.mark.parametrize("tier", ["repositories", "redis"])
def test_records(lab, tier, mode):
    """No node of the release is left running, so all must come from the file or from Redis."""
    farm = Farm(lab, tier, repositories=0)
    if tier == "repositories":
        farm.repository(binary=OLD, repository={"path": lab.folder / "records"})
    sessions = {"mode": mode}
    cache = {"path": lab.folder / "objects", "size": "8MiB"}
    away = farm.proxy(binary=OLD, proxy={"sessions": sessions, "cache": cache})
    warm(away, "/cached/kept")
    warm(away, "/cached/purged")
    away.stop()

    writer = farm.proxy(binary=OLD, proxy={"sessions": sessions}, farm={"confirm_wait": "2s"})
    kept = [Visitor(writer, version) for version in ("1.2", "1.3")]
    revoked = Visitor(writer)
    order(writer, "revoke", session=revoked.handle)
    order(writer, "purge", url="https://localhost/cached/purged")
    assert put(writer, "16/kept", "value") == put(writer, "16/deleted", "value") == 204
    assert delete(writer, "16/deleted") == 204
    for node in reversed(farm.nodes):
        if node.process:
            node.stop()

    for node in farm.nodes:
        if node is not writer:
            node.binary = NEW
            node.start()
    assert all(visitor.resumes_on(away) for visitor in kept)
    assert not revoked.resumes_on(away)
    assert (get(away, "16/kept"), get(away, "16/deleted")) == (b"value", 404)
    assert is_hit(away, "/cached/kept") and not is_hit(away, "/cached/purged")
