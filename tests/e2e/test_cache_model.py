"""A property: in any order of requests, each client gets what the origin would have given it,
under a head that describes that body. The origin is a model, whose every page depends on a seeded
choice of request parts, and whose 304s and 206s leave out what they may.

Its small pages are kept in parts too. Large ones get a run of their own, in which they also change
with no word to the proxy."""
import base64
import gzip
import hashlib
import os
import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pytest

from harness.caching import outcome
from harness.films import KIB, MIB, Film, multipart
from harness.http1 import as_headers

SEEDS = range(6)
PAGES, REQUESTS = 5, 250
MODIFIED = "Mon, 01 Jan 2018 00:00:00 GMT"
HOSTS = {"localhost": "localhost", "LocalHost": "localhost", "localhost:443": "localhost",
         "localhost.": "localhost.", "LOCALHOST:8443": "localhost:8443"}
LINES = {
    "Origin": [[], ["https://a.test"], ["https://a.test,"], [""]],
    "X-Plan": [[], ["a, b"], ["a,b"], ["a", "b"]],
    "Cookie": [[], ["id=1"], ["id=2"]],
    "Accept-Encoding": [[], ["gzip"], ["br, GZIP"], ["gzip;q=0"]],
}
RANGES = ["bytes=0-", "bytes=0-", "bytes=3-9", "bytes=-4", "bytes=0-1,5-6", "bytes=9999-"]
LIFETIMES = [{"Cache-Control": "max-age=600"}, {"Cache-Control": "max-age=60", "Age": 100},
             {"Cache-Control": "no-cache"}, {}]


def digest(body):
    return f"sha-256=:{base64.b64encode(hashlib.sha256(body).digest()).decode()}:"


def parts_of(ranges, size):
    """The satisfiable ones, as (first, last)."""
    pairs = (part.split("-") for part in ranges.removeprefix("bytes=").split(","))
    parts = [(int(first), min(int(last or size), size - 1)) if first
             else (size - int(last), size - 1) for first, last in pairs]
    return [part for part in parts if part[0] < size]


@dataclass
class Page:
    vary: list
    lifetime: dict
    reads_host: bool
    reads_key: bool  # and tells no cache, which is safe only with no lifetime
    has_digest: bool
    version: int = 0

    @classmethod
    def draw(cls, rng):
        lifetime = rng.choice(LIFETIMES)
        return cls(rng.sample(sorted(LINES), rng.randrange(3)), lifetime, rng.random() < 0.5,
                   not lifetime, rng.random() < 0.5)

    def whole(self, asked):
        """The body and headers of the 200 for a request with these headers."""
        seen = [self.version, [asked.get(name) for name in self.vary if name != "Accept-Encoding"]]
        if self.reads_host:
            seen += [asked["Host"], asked["X-Forwarded-Host"]]
        if self.reads_key:
            seen.append(asked.get("X-Api-Key"))
        body = f"a page for {seen}".encode()
        headers = {"Content-Type": "text/plain", "Last-Modified": MODIFIED}
        codings = asked.get("Accept-Encoding", "").lower().split(", ")
        if "Accept-Encoding" in self.vary and "gzip" in codings:
            body, headers["Content-Encoding"] = gzip.compress(body, mtime=0), "gzip"
        if self.vary:
            headers["Vary"] = ", ".join(self.vary)
        if self.has_digest:
            headers["Content-Digest"] = digest(body)
        return body, {**headers, "ETag": f'"{hashlib.sha256(body).hexdigest()[:12]}"'}

    def answer(self, request):
        if request.method == "PUT":
            self.version += 1
            return request.reply(status=204)
        asked = request.headers
        body, headers = self.whole(asked)
        least = {"ETag": headers["ETag"], **self.lifetime}
        if asked.get("If-None-Match") == headers["ETag"]:
            least.pop("Age", None)
            names = [name for name in self.vary if name != "Accept-Encoding"]  # as nginx does
            return request.reply("", 304, {**least, "Vary": ", ".join(names)} if names else least)
        parts = parts_of(asked["Range"], len(body)) if "Range" in asked else []
        if len(parts) != 1 or asked.get("If-Range", headers["ETag"]) != headers["ETag"]:
            return request.reply(body, headers={**headers, **least})
        (first, last), = parts
        if self.has_digest:
            headers["Content-Digest"] = digest(body[first:last + 1])
        needed = {"Vary"} if "If-Range" in asked else headers
        request.reply(body[first:last + 1], 206, {
            **{name: headers[name] for name in headers if name in needed}, **least,
            "Content-Range": f"bytes {first}-{last}/{len(body)}"})


def draw_request(rng, page):
    """Returns the method, the headers, and the 200 that the origin has for them."""
    host = rng.choice(sorted(HOSTS)) if rng.random() < 0.4 else "localhost"
    lines = [(name, line) for name in LINES for line in rng.choice(LINES[name])
             if name in page.vary or rng.random() < 0.2]
    if rng.random() < 0.2:
        lines.append(("X-Api-Key", rng.choice("12")))
    body, headers = page.whole(
        as_headers([("Host", HOSTS[host]), ("X-Forwarded-Host", HOSTS[host]), *lines]))
    method = "HEAD" if rng.random() < 0.1 else "GET"
    tags = [headers["ETag"], headers["ETag"], '"other"']
    if rng.random() < 0.2:
        lines.append(("If-None-Match", rng.choice(tags)))
    if method == "GET" and rng.random() < 0.4:
        lines.append(("Range", rng.choice(RANGES)))
        if rng.random() < 0.5:
            lines.append(("If-Range", rng.choice(tags)))
    if rng.random() < 0.15:
        lines.append(("Cache-Control", "no-cache"))
    return method, as_headers([("Host", host), *lines]), body, headers


def check_partial(asked, answer, body, headers):
    assert asked.get("If-Range", headers["ETag"]) == headers["ETag"]
    parts = parts_of(asked["Range"], len(body))
    if answer.status == 416:
        assert (parts, answer.headers["Content-Range"]) == ([], f"bytes */{len(body)}")
        return
    if len(parts) == 1:
        got = [(answer.headers["Content-Range"], answer.body)]
        for name in "Content-Type", "Content-Encoding":
            if name in answer.headers or "If-Range" not in asked:
                assert answer.headers.get(name) == headers.get(name)
    else:
        assert "Content-Encoding" not in answer.headers
        got = multipart(answer)
    assert got == [(f"bytes {first}-{last}/{len(body)}", body[first:last + 1])
                   for first, last in parts]


def check(method, asked, answer, body, headers):
    """Any server may answer a range with the whole, so either is right."""
    assert answer.headers["ETag"] == headers["ETag"]
    assert (answer.status == 304) == (asked.get("If-None-Match") == headers["ETag"])
    if answer.status == 304:
        assert int(answer.headers.get("Content-Length", len(body))) == len(body)
    elif answer.status == 200:
        assert answer.body == (b"" if method == "HEAD" else body)
        assert int(answer.headers["Content-Length"]) == len(body)
        assert {name: answer.headers.get(name) for name in [*headers, "Content-Encoding"]} == {
            "Content-Encoding": None, **headers}
    else:
        assert answer.status in (206, 416)
        check_partial(asked, answer, body, headers)
        assert answer.headers.get("Content-Digest", digest(answer.body)) == digest(answer.body)


@pytest.fixture(scope="module")
def pages():
    return {}


@pytest.fixture(scope="module")
def proxy(shared_lab, pages):
    return shared_lab.proxy(shared_lab.origin(lambda request: pages[request.path].answer(request)))


@pytest.mark.parametrize("seed", SEEDS)
def test_each_client_gets_what_the_origin_would_have_given_it(proxy, pages, seed):
    rng = random.Random(seed)
    own = {f"/{seed}/{number}": Page.draw(rng) for number in range(PAGES)}
    pages.update(own)
    client, reused = proxy.connect(), 0
    for step in range(REQUESTS):
        path = rng.choice(sorted(own))
        if rng.random() < 0.03:
            for host in sorted(set(HOSTS.values())):
                client.request("PUT", path, {"Host": host}, "")
        method, asked, body, headers = draw_request(rng, own[path])
        answer = client.request(method, path, asked)
        print(step, method, path, own[path], asked, answer)  # shown if the test fails
        check(method, asked, answer, body, headers)
        reused += outcome(answer) == "hit" or "fwd-status=304" in outcome(answer)
    assert reused > REQUESTS // 10


# ---- Large pages ----

LARGE_PAGES, LARGE_REQUESTS, LARGE_CLIENTS = 3, 30, 3


class LargePage:
    """One Film for each value of X-Plan, if it varies. X-Film names the version that was sent."""

    def __init__(self, rng, is_steady):
        self.is_steady = is_steady
        lifetime, varies = rng.choice(LIFETIMES), rng.random() < 0.3
        headers = {**lifetime, **({"Vary": "X-Plan"} if varies else {})}
        size = rng.choice([MIB, 2 * MIB + 1, 4 * MIB + 77])
        tag, has_ranges = rng.choice(['"{}"'] * 4 + ['W/"{}"', None]), rng.random() < 0.8
        self.films = [Film(size, headers, tag, has_ranges, version)
                      for version in ([1, 1000] if varies else [1])]

    def film(self, asked):
        return self.films[int(asked["X-Plan"]) % len(self.films)]

    def answer(self, request):
        if request.method == "PUT":
            self.change()
        self.film(request.headers)(request)

    def change(self):
        for film in self.films:
            film.version += 1


def draw_ranges(rng, size):
    """They begin and end near the edges of slices."""
    def place():
        near = rng.choice([0, 1, -1, rng.randrange(MIB)])
        return min(max(rng.randrange(size // MIB + 1) * MIB + near, 0), size - 1)
    first, last = sorted([place(), place()])
    return "bytes=" + rng.choice([
        f"{first}-{last}", f"{first}-{first + 9 * KIB}", f"{first}-{first + 9 * KIB}", f"{first}-",
        f"-{size - last}", f"{last}-{last + 5},{first}-{first + 5}", f"{size}-"])


def check_large(asked, answer, film):
    """Whatever arrives is of the version that the head names."""
    version = int(answer.headers["X-Film"])
    assert (version >= 1000) == (film.version >= 1000)
    parts = parts_of(asked["Range"], film.size) if answer.status != 200 else [(0, film.size - 1)]
    wanted = [(f"bytes {first}-{last}/{film.size}", film.bytes(first, last + 1, version))
              for first, last in parts]
    assert answer.status == 200 or asked.get("If-Range") in (None, f'"{version}"')
    assert answer.status in ((200, 206) if parts else (416,))
    if len(parts) > 1:
        assert multipart(answer) == wanted
    elif parts:
        (place, body), at = wanted[0], 0
        assert answer.status == 200 or answer.headers["Content-Range"] == place
        for piece in answer.pieces():
            assert piece == body[at:at + len(piece)]
            at += len(piece)
        assert at == len(body)
    return version


def read_large_pages(proxy, own, rng):
    for _ in range(LARGE_REQUESTS):
        path = rng.choice(sorted(own))
        page, asked = own[path], {"X-Plan": rng.randrange(2)}
        film, least_version = page.film(asked), 0
        if not page.is_steady and rng.random() < 0.2:
            least_version = film.version + 1 if rng.random() < 0.5 else 0
            if least_version:
                proxy.request("PUT", path, asked, "")
            else:
                page.change()
        if rng.random() < 0.9:
            asked["Range"] = draw_ranges(rng, film.size)
        if rng.random() < 0.2:
            asked["If-Range"] = f'"{film.version - rng.randrange(2)}"'
        with proxy.connect() as client:
            client.ask("GET", path, asked)
            try:
                answer = client.response()
                print(path, vars(page), film.tag, asked, answer)  # shown if the test fails
                if rng.random() < 0.85:  # the others leave at once
                    assert check_large(asked, answer, film) >= least_version
            except OSError:
                assert not page.is_steady, "only a change may cut a reply short"


@pytest.fixture(scope="module", params=[{}, {"path": "objects", "size": "16MiB"}],
                ids=["memory", "disk"])
def small_proxy(request, shared_lab, pages):
    """The pages do not all fit."""
    return shared_lab.proxy(shared_lab.origin(lambda asked: pages[asked.path].answer(asked)),
                            workers=2, proxy={"cache": {"memory": "7MiB", **request.param}})


@pytest.mark.parametrize("seed", range(int(os.environ.get("TLSFARM_TEST_SEEDS", 2))))
def test_slices_of_different_versions_never_mix(small_proxy, pages, seed):
    rng = random.Random(seed)
    own = {f"/{small_proxy.name}/{seed}/{number}": LargePage(rng, is_steady=number == 0)
           for number in range(LARGE_PAGES)}
    pages.update(own)
    with ThreadPoolExecutor(LARGE_CLIENTS) as pool:
        list(pool.map(lambda own_rng: read_large_pages(small_proxy, own, own_rng),
                      [random.Random(rng.random()) for _ in range(LARGE_CLIENTS)]))
    assert small_proxy.metric("tlsfarm_cache_slice_reads_total", **{"from": "store"}) > 0
