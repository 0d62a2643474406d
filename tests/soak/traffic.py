"""Clients that come through the balancer at a bounded rate and check all that they get."""
import contextlib
import hashlib
import random
import time
from dataclasses import dataclass, field
from typing import Callable

import content
from harness.client import Connection
from harness.http1 import chunk
from harness.http2 import Http2


class Failure(Exception):
    """A request got no whole answer."""


@dataclass
class Question:
    path: str
    judge: Callable  # given the status, the headers, the body, and whether that came whole
    headers: dict = field(default_factory=dict)
    upload: bytes = None
    may_fail: bool = False


class Visitor:
    """One user on one thread, who makes one connection after another."""

    def __init__(self, name, seed, farm, site, ledger, rate):
        self._farm, self._objects, self._ledger = farm, site.objects, ledger
        self._user, self._chance = f"user={name}", random.Random(f"{seed} {name}")
        self._gap_s, self._due = 1 / rate, time.monotonic()
        self._contexts = [
            farm.lab.tls(version, alpn=[protocol], tickets=tickets)
            for protocol in ("http/1.1", "h2")
            for version, tickets in [("1.3", True), ("1.2", True), ("1.2", False)]]
        self._wire = self._http2 = self._proxy = self._handle = self._began = None

    def run(self, stopping):
        while not stopping.is_set():
            self._began = time.monotonic()
            self._http2 = self._proxy = self._handle = None
            try:
                self._visit(stopping)
            except (OSError, Failure) as error:
                if self._may_be_revoked():
                    self._ledger.count("ended by revocation")
                elif self._ledger.had_outage(self._proxy, self._began):
                    self._ledger.count("ended by outage")
                else:
                    self._ledger.complain("failed", f"{self._proxy}: {error!r}")
                self._pace(1)

    def _may_be_revoked(self):
        """A new session's handle is unknown until its first reply."""
        if self._handle is None:
            return self._ledger.may_have_revoked_all(self._proxy, self._began)
        return self._ledger.may_be_revoked(self._handle)

    def _pace(self, requests):
        """Time lost to a fault is not made up for."""
        self._due = max(self._due + requests * self._gap_s, time.monotonic() - 0.5)
        time.sleep(max(self._due - time.monotonic(), 0))

    def _pick_session(self):
        shelf = self._chance.choices(
            [(), self._ledger.sessions, self._ledger.revoked_sessions], [3, 6, 1])[0]
        if shelf:
            return self._chance.choice(shelf)
        return None, self._chance.choice(self._contexts), None

    def connect(self, *unused, **unused_keywords):
        """Lets Http2 take this for a node."""
        return self._wire

    def _visit(self, stopping):
        self._handle, context, session = self._pick_session()
        revoked_on = self._ledger.revoked_on(self._handle)
        with Connection(self._farm.dial(), context, session=session) as self._wire:
            self._count_handshake(session)
            if not self._wire.resumed:
                self._handle = None
            if self._wire.socket.selected_alpn_protocol() == "h2":
                self._http2 = Http2(self, context=context)
            self._ask([self._about_session()])
            self._ledger.note_birth(self._handle, self._proxy, self._began)
            if self._proxy in revoked_on and self._wire.resumed:
                self._ledger.complain("revoked", f"{self._proxy} resumed {self._handle}")
            if not self._ledger.is_condemned(self._handle):
                self._ledger.sessions.append((self._handle, context, self._wire.session))
            for _ in range(self._chance.choices([1, 5, 100], [50, 48, 2])[0]):
                questions = [one for _ in range(self._chance.randint(1, 3))
                             for one in self._make_questions()]
                self._pace(len(questions))
                if stopping.is_set() or not self._ask(questions):
                    return
            self._chance.choices([self._leave_early, self._tunnel, lambda: None], [2, 1, 17])[0]()

    def _count_handshake(self, session):
        self._ledger.count("connections")
        if self._ledger.may_be_revoked(self._handle):
            self._ledger.count("revoked sessions offered")
        elif session:
            self._ledger.count("sessions offered")
            self._ledger.count("sessions resumed", self._wire.resumed)

    # Asking

    def _ask(self, questions):
        """Returns whether the connection can take more."""
        revoked_on = self._ledger.revoked_on(self._handle)
        ask = self._ask_http2 if self._http2 else self._ask_http1
        for question, status, headers, body, is_whole in ask(questions):
            self._proxy = headers.get("Served-By", self._proxy)
            if status in (200, 206):
                question.judge(status, headers, body, is_whole)
                if self._proxy in revoked_on:
                    self._ledger.complain("revoked", f"{self._proxy} served {self._handle}")
            if status in (200, 206) and is_whole:
                self._ledger.count("HTTP/2 replies" if self._http2 else "HTTP/1.1 replies")
                self._ledger.count("bytes", len(body) + len(question.upload or b""))
            elif question.may_fail:
                self._ledger.count("cut by the origin")
                return False
            else:
                raise Failure(question.path, status, headers, f"{len(body)} bytes")
        return True

    def _ask_http1(self, questions):
        for question in questions:
            headers, upload = {"Cookie": self._user, **question.headers}, question.upload
            if upload and self._chance.random() < 0.5:
                headers["Transfer-Encoding"], upload = "chunked", chunk(upload) + chunk(b"")
            status, fields, body, is_whole = None, {}, bytearray(), False
            with contextlib.suppress(*[OSError] * question.may_fail):
                self._wire.ask("POST" if upload else "GET", question.path, headers, upload)
                response = self._wire.response()
                status, fields = response.status, response.headers
                for piece in response.pieces():
                    body += piece
                is_whole = True
            yield question, status, fields, body, is_whole

    def _open_stream(self, question):
        headers = {name.lower(): value for name, value in question.headers.items()}
        stream = self._http2.ask(question.path, {"cookie": self._user, **headers},
                                 "POST" if question.upload else "GET", end=not question.upload)
        stream.body = bytearray()
        if question.upload:
            self._http2.upload(stream, question.upload)
        return stream

    def _ask_http2(self, questions):
        try:
            streams = [self._open_stream(question) for question in questions]
            for question, stream in zip(questions, streams):
                self._http2.finish(stream)
                del self._http2.streams[stream.number]
                yield question, stream.status, stream.headers, stream.body, stream.ended
        except AssertionError as closed:
            raise Failure(closed) from None

    def _leave_early(self):
        path = self._chance.choice([one for one in self._objects[:500] if one.size > 1 << 18]).path
        if self._http2:
            stream = self._http2.ask(path, {"colour": "red"})
            time.sleep(self._chance.random() / 50)
            self._http2.frames.reset_stream(stream.number)
            self._http2.flush()
        else:
            self._wire.ask("GET", path, {"Colour": "red"})
        time.sleep(self._chance.random() / 50)
        self._ledger.count("downloads abandoned")

    def _tunnel(self):
        if self._http2:
            return
        self._wire.ask("GET", "/tunnel", {"Connection": "Upgrade", "Upgrade": "websocket"})
        if (response := self._wire.response()).status != 101:
            raise Failure(response)
        for _ in range(3):
            sent = self._chance.randbytes(self._chance.randrange(1, 30_000))
            self._wire.send(sent)
            echoed = self._wire.reader.read(len(sent))
            self._compare("a tunnel", echoed, sent, is_whole=False)
            if len(echoed) < len(sent):
                raise Failure("a tunnel closed")
        self._ledger.count("tunnels")

    # Questions, each with the judge of its answer

    def _make_questions(self):
        kind = self._chance.random()
        if kind < 0.80:
            return [self._about_object(self._objects[
                int(content.OBJECTS * self._chance.random() ** 4)])]
        if kind < 0.90:
            return [self._about_private(f"/private/{self._chance.randrange(1000)}")]
        if kind < 0.96:
            upload = content.bytes_of(str(kind), content.pick_size(self._chance))
            self._ledger.count("uploads")
            return [self._expecting("/upload", hashlib.sha256(upload).hexdigest().encode(), upload)]
        page = self._chance.randrange(200)
        return [self._expecting(f"/page/{page}", content.page_body(self._objects, page)),
                self._about_private(content.embedded_paths(self._objects, page)[1])]

    def _compare(self, what, body, expected, is_whole):
        if body != (expected if is_whole else expected[:len(body)]):
            self._ledger.complain(
                "bytes", f"{self._proxy}: {what}: {len(body)} bytes for {len(expected)}")

    def _expecting(self, path, expected, upload=None):
        def judge(status, headers, body, is_whole):
            self._compare(f"{path} {headers}", body, expected, is_whole)
        return Question(path, judge, upload=upload)

    def _about_private(self, path):
        return self._expecting(path, content.private_body(path, self._user))

    def _about_session(self):
        def judge(status, headers, body, is_whole):
            if self._handle:
                self._compare("a resumed session's handle", body, self._handle.encode(), is_whole)
            self._handle = body.decode()
        return Question("/session", judge)

    def _about_object(self, wanted):
        least_versions = self._ledger.least_versions(wanted.number)
        asked = {"Colour": self._chance.choice(content.COLOURS)}
        first, last = sorted(self._chance.randrange(wanted.size) for _ in range(2))
        if self._chance.random() < 0.15:
            asked["Range"] = f"bytes={first}-{last}"

        def judge(status, headers, body, is_whole):
            version = int(headers["ETag"].strip('"').split("-")[0])
            expected = wanted.body(version, asked["Colour"])
            if status == 206:
                expected = expected[first:last + 1]
                self._ledger.count("ranges")
            self._compare(f"{wanted.path} {asked} {headers}", body, expected, is_whole)
            self._ledger.count("hits", "; hit" in headers["Cache-Status"])
            if version < least_versions.get(self._proxy, 0):
                self._ledger.complain("purged", f"{self._proxy}: {wanted.path} {headers} after "
                                                f"version {least_versions[self._proxy]}")
        return Question(wanted.path, judge, asked, may_fail=wanted.is_flaky)
