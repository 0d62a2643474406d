"""Clients that come through the balancer at a bounded rate and check all that they get."""
import contextlib
import random
import time

from harness.client import Connection
from harness.http1 import Headers, chunk
from harness.http2 import Http2
from questions import Failure, Question, Questions, Reply

REFUSED_STREAM = 7
LONGEST_VISIT_S = 12


class Visitor:
    """One user on one thread, who makes one connection after another."""

    def __init__(self, name, seed, farm, site, ledger, rate):
        self._farm, self._objects, self._ledger = farm, site.objects, ledger
        self._chance = random.Random(f"{seed} {name}")
        self._questions = Questions(name, self._chance, site, ledger)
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
                self._ledger.note_failure(self._proxy, self._began, repr(error),
                                          self._may_be_revoked())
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
            goes_on = self._ask([Question("/session", self._learn_handle)])
            if self._handle is None:
                return
            self._ledger.note_birth(self._handle, self._proxy, self._began)
            if self._proxy in revoked_on and self._wire.resumed:
                self._ledger.complain("revoked", f"{self._proxy} resumed {self._handle}")
            if not self._ledger.is_condemned(self._handle):
                self._ledger.sessions.append((self._handle, context, self._wire.session))
            for _ in range(self._chance.choices([1, 5, 100], [50, 48, 2])[0]):
                questions = [one for _ in range(self._chance.randint(1, 3))
                             for one in self._questions.pick(bool(self._http2))]
                self._pace(len(questions))
                is_over = stopping.is_set() or time.monotonic() > self._began + LONGEST_VISIT_S
                if is_over or not goes_on or not self._ask(questions):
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

    def _learn_handle(self, reply):
        if self._handle:
            self._questions.compare("a resumed session's handle", reply, self._handle.encode())
        self._handle = reply.body.decode()

    def _ask(self, questions):
        """Returns whether the connection can take more."""
        revoked_on = self._ledger.revoked_on(self._handle)
        ask = self._ask_http2 if self._http2 else self._ask_http1
        for question, reply in ask(questions):
            self._proxy = reply.headers.get("Served-By", self._proxy)
            # A gRPC call is refused with a 200.
            is_served = reply.status in question.statuses and not (
                reply.status == 200 and "Proxy-Status" in reply.headers)
            if is_served and self._proxy in revoked_on:
                self._ledger.complain("revoked", f"{self._proxy} served {question.path} to "
                                                 f"{self._handle}: {reply.headers}")
            if not self._questions.settle(question, reply):
                return False
            self._ledger.count("HTTP/2 replies" if self._http2 else "HTTP/1.1 replies")
            if reply.headers.get("Connection") == "close":
                return False
        return not (self._http2 and self._http2.goaways)

    def _ask_http1(self, questions):
        for question in questions:
            headers = {"Cookie": self._questions.cookie, **question.headers}
            upload = question.upload
            if upload and self._chance.random() < 0.5:
                headers["Transfer-Encoding"], upload = "chunked", chunk(upload) + chunk(b"")
            status, fields, body, is_whole = None, Headers(), bytearray(), False
            with contextlib.suppress(OSError):
                self._wire.ask("POST" if upload else "GET", question.path, headers, upload)
                response = self._wire.response()
                status, fields = response.status, response.headers
                for piece in response.pieces():
                    body += piece
                is_whole = True
            yield question, Reply(status, fields, body, is_whole)

    def _open_stream(self, question):
        headers = {name.lower(): value for name, value in question.headers.items()}
        stream = self._http2.ask(question.path, {"cookie": self._questions.cookie, **headers},
                                 "POST" if question.upload else "GET", end=not question.upload)
        stream.body = bytearray()
        if question.upload:
            with contextlib.suppress(AssertionError, OSError):  # the stream's end shows the cause
                self._http2.upload(stream, question.upload)
        return stream

    def _was_declined(self, stream):
        """By a process that is leaving in good order. A browser would send it again."""
        return stream.status is None and any(
            error == 0 and (last < stream.number or stream.reset == REFUSED_STREAM)
            for last, error in self._http2.goaways)

    def _ask_http2(self, questions):
        streams = []
        with contextlib.suppress(OSError):
            for question in questions:
                if not self._http2.goaways:
                    streams.append(self._open_stream(question))
        for question, stream in zip(questions, streams):
            with contextlib.suppress(AssertionError):  # the connection has closed
                self._http2.finish(stream)
            del self._http2.streams[stream.number]
            if self._was_declined(stream):
                self._ledger.count("declined with GOAWAY")
                continue
            yield question, Reply(stream.status, Headers(stream.headers + stream.trailers),
                                  stream.body, stream.ended)
        while len(streams) < len(questions) and not self._http2.goaways:
            if self._http2.closed:
                raise Failure("the connection closed with no GOAWAY")
            self._http2.read_frame()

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
            self._questions.compare("a tunnel", Reply(101, Headers(), echoed, False), sent)
            if len(echoed) < len(sent):
                raise Failure("a tunnel closed")
        self._ledger.count("tunnels")
