"""A property: in any order of requests, each client gets what the origin would have given it,
under a head that describes that body. The origin is a model, whose every page depends on a seeded
choice of request parts, and whose 304s and 206s leave out what they may."""
import base64
import email
import gzip
import hashlib
import random
from dataclasses import dataclass

import pytest

from harness.caching import outcome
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
        message = email.message_from_bytes(
            f"Content-Type: {answer.headers['Content-Type']}\r\n\r\n".encode() + answer.body)
        got = [(part["Content-Range"], part.get_payload(decode=True))
               for part in message.get_payload()]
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
