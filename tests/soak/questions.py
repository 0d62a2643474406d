"""What clients ask for, each request with the judge of its reply."""
import base64
import collections
import hashlib
import zlib
from dataclasses import dataclass, field
from typing import Callable

import brotli
import zstandard

import content

DECODERS = {"gzip": lambda: zlib.decompressobj(31).decompress,
            "br": lambda: brotli.Decompressor().process,
            "zstd": lambda: zstandard.ZstdDecompressor().decompressobj().decompress}
UNDECODABLE = (KeyError, zlib.error, brotli.error, zstandard.ZstdError)

# `headers` has the trailers too. `status` is None if no head came.
Reply = collections.namedtuple("Reply", "status headers body is_whole")


class Failure(Exception):
    """A request got no whole answer."""


@dataclass
class Question:
    """`judge` is given each reply that has one of `statuses`. Any other reply, or one that is cut
    short, is a Failure unless `may_fail` allows it."""

    path: str
    judge: Callable
    headers: dict = field(default_factory=dict)
    upload: bytes = None
    statuses: tuple = (200, 206)
    may_fail: Callable = lambda reply: False


def grpc_messages(messages):
    return b"".join(b"\0" + len(one).to_bytes(4, "big") + one for one in messages)


def version_of(reply):
    return int(reply.headers["ETag"].removeprefix("W/").strip('"').split("-")[0])


class Questions:
    """One user's. With `check`, all wrong bytes count under that check."""

    def __init__(self, user, chance, site, ledger, check=None):
        self._user, self._chance, self._objects, self._ledger = user, chance, site.objects, ledger
        self._check, self.cookie = check, f"user={user}"

    def pick(self, is_http2):
        """One question, or one for a page and one for an object that it embeds."""
        kinds = {self._any_object: 62, self._any_private: 8, self.upload: 5, self._page: 4,
                 self._guarded: 8, self._limited: 6, self._call: 14 * is_http2}
        picked = self._chance.choices(list(kinds), list(kinds.values()))[0]()
        return picked if isinstance(picked, list) else [picked]

    def settle(self, question, reply):
        """Judges a reply, and returns whether it was the whole answer."""
        if reply.status in question.statuses:
            question.judge(reply)
            if reply.is_whole:
                self._ledger.count("bytes", len(reply.body) + len(question.upload or b""))
                return True
        elif reply.status == 429:
            self._ledger.complain("limits", f"{question.path}: refused within its rate")
            return False
        if not question.may_fail(reply):
            raise Failure(question.path, reply.status, reply.headers, f"{len(reply.body)} bytes")
        self._ledger.count("cut by the origin")
        return False

    def compare(self, what, reply, expected, check="bytes"):
        body, coding = bytes(reply.body), reply.headers.get("Content-Encoding")
        if coding:
            self._ledger.count("compressed replies")
            check = "compression"
            try:
                body = DECODERS[coding]()(body)
            except UNDECODABLE:
                body = None
        if body is None or body != (expected if reply.is_whole else expected[:len(body)]):
            self._ledger.complain(self._check or check, f"{what}: {reply.headers}: "
                                  f"{len(body or '')} bytes for {len(expected)}")

    def _expecting(self, path, expected, upload=None):
        return Question(path, lambda reply: self.compare(path, reply, expected), upload=upload)

    def upload(self):
        sent = content.bytes_of(str(self._chance.random()), content.pick_size(self._chance))
        self._ledger.count("uploads")
        return self._expecting("/upload", hashlib.sha256(sent).hexdigest().encode(), sent)

    def _private(self, path):
        return self._expecting(path, content.private_body(path, self.cookie))

    def _any_private(self):
        return self._private(f"/private/{self._chance.randrange(1000)}")

    def _page(self):
        """Its own request has the credentials, so that the guarded object is prefetched too."""
        page = self._chance.randrange(200)
        _, private, guarded = content.embedded_paths(self._objects, page)
        question = self._expecting(f"/page/{page}", content.page_body(self._objects, page))
        question.headers = self._credentials()
        return [question, self._private(private), self._guarded(guarded)]

    # Cacheable objects

    def pick_object(self):
        if self._chance.random() < 0.04:
            return self._objects[self._chance.choice(content.SLICED)]
        return self._objects[int(content.OBJECTS * self._chance.random() ** 4)]

    def _any_object(self):
        wanted = self.pick_object()
        asked = {"Colour": self._chance.choice(content.COLOURS)}
        if self._chance.random() < 0.7:
            asked["Accept-Encoding"] = self._chance.choice(list(DECODERS))
        if self._chance.random() >= (0.95 if wanted.is_sliced else 0.15):
            return self.about_object(wanted, asked)
        first, last = sorted(self._chance.randrange(wanted.size) for _ in range(2))
        part = slice(first, min(last + 1, first + content.LONGEST_RANGE))
        return self.about_object(wanted, {**asked, "Range": f"bytes={first}-{part.stop - 1}"}, part)

    def about_object(self, wanted, asked, part=None):
        least_versions = self._ledger.least_versions(wanted.number)

        def judge(reply):
            version, cache_status = version_of(reply), reply.headers["Cache-Status"]
            expected = wanted.body(version, asked.get("Colour"))
            is_from_peer = "detail=peer" in cache_status
            self.compare(f"{wanted.path} {asked}", reply,
                         expected[part] if reply.status == 206 else expected,
                         "slices" if wanted.is_sliced else "peers" if is_from_peer else "bytes")
            if reply.headers.get("Content-Encoding") not in (None, asked.get("Accept-Encoding")):
                self._ledger.complain("compression", f"{wanted.path} {asked}: {reply.headers}")
            self._ledger.count("ranges", reply.status == 206)
            self._ledger.count("hits", "; hit" in cache_status)
            self._ledger.count("replies from peers", is_from_peer)
            self._ledger.count("replies from slices", wanted.is_sliced and (
                "; hit" in cache_status or "fwd=partial" in cache_status))
            least = least_versions.get(reply.headers["Served-By"], 0)
            if version < least:
                self._ledger.complain("purged", f"{wanted.path} {reply.headers} after {least}")

        def may_fail(reply):
            """The rest of a body cannot be fetched once the origin has a newer version."""
            return wanted.is_flaky or ("ETag" in reply.headers
                                       and version_of(reply) < wanted.version)
        return Question(wanted.path, judge, asked, may_fail=may_fail)

    # Guards, limits and gRPC

    def _credentials(self, password=content.PASSWORD, has_key=True):
        pair = base64.b64encode(f"{content.LOGIN}:{password}".encode()).decode()
        return {"Authorization": f"Basic {pair}", **({"X-Key": self._user} if has_key else {})}

    def _guarded(self, path=None):
        path = path or f"/guarded/{self._chance.randrange(40)}"
        path, headers, status = self._chance.choices([
            (path, self._credentials(), 200), (path, {"X-Key": self._user}, 401),
            (path, self._credentials(password="wrong"), 401),
            (path, self._credentials(has_key=False), 403),
            (f"/denied{path}", self._credentials(), 403)], [12, 1, 1, 1, 1])[0]

        def judge(reply):
            self._ledger.count("let in by guards" if status == 200 else "refused by guards")
            if reply.status != status:
                self._ledger.complain("guards", f"{path} {headers}: {reply.status}")
            elif status == 200:
                self.compare(path, reply, content.guarded_body(path, self._user), "guards")
        return Question(path, judge, headers, statuses=(200, 401, 403))

    def _limited(self):
        def judge(reply):
            self._ledger.count("admitted by the limit" if reply.status == 200
                               else "refused by the limit")
        return Question("/limited", judge, statuses=(200, 429))

    def _call(self):
        method, count = self._chance.choice([("Echo", 1), ("Repeat", 1), ("Join", 5), ("Chat", 5)])
        most_bytes = 200 if method == "Repeat" else 30_000
        sent = [self._chance.randbytes(self._chance.randrange(most_bytes)) for _ in range(count)]
        expected = {"Join": [b"".join(sent)],
                    "Repeat": [sent[0] + b"%d" % number for number in range(100)]}.get(method, sent)

        def judge(reply):
            if reply.is_whole and reply.headers.get("grpc-status") != "0":
                raise Failure(method, reply.headers)
            self.compare(method, reply, grpc_messages(expected), "grpc")
            self._ledger.count("gRPC calls")
        return Question(f"/test.Service/{method}", judge,
                        {"Content-Type": "application/grpc", "TE": "trailers"}, grpc_messages(sent))
