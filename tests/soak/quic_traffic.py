"""A client that comes through the balancer over HTTP/3. It is ngtcp2's, which recovers from loss,
but cannot send headers of its own."""
import random
import re
import subprocess
import time

from harness.http1 import Headers
from harness.http3 import gtlsclient
from questions import Failure, Questions, Reply

H3_NO_ERROR = 0x100
IDLE_S = 10


def read_reply(fetched, stream, path):
    headers = Headers(re.findall(rf"^http: stream {stream:#x} \[(:?[^:]+): (.*)\]$",
                                 fetched.trace, re.M))
    return Reply(int(headers[":status"]) if headers else None, headers,
                 fetched.bodies.get(path.rsplit("/", 1)[1], b""),
                 f"HTTP stream {stream} closed with error code {H3_NO_ERROR}\n" in fetched.trace)


class QuicVisitor:
    def __init__(self, seed, farm, site, ledger, gap_s):
        self._farm, self._ledger, self._gap_s = farm, ledger, gap_s
        self._chance = random.Random(f"{seed} quic")
        self._questions = Questions("quic", self._chance, site, ledger, check="http3")
        self._proxy = None

    def run(self, stopping):
        while not stopping.wait(self._gap_s):
            began, self._proxy = time.monotonic(), None
            try:
                self._visit(began)
            except (Failure, subprocess.TimeoutExpired) as error:
                self._ledger.note_failure(self._proxy, began, f"over HTTP/3: {error!r}",
                                          self._ledger.may_have_revoked_all(self._proxy, began))

    def _pick(self):
        if self._chance.random() < 0.15:
            return [self._questions.upload()]
        objects = dict.fromkeys(self._questions.pick_object() for _ in range(4))
        return [self._questions.about_object(one, {}) for one in objects if not one.is_sliced]

    def _fetch(self, questions):
        fetched = gtlsclient(
            443, *(one.path for one in questions), body=questions[0].upload, trace=True,
            address=self._farm.balancer.host.ip_address, prefix=self._farm.outside.prefix,
            options=[f"--timeout={IDLE_S}s"])
        return [read_reply(fetched, 4 * number, one.path) for number, one in enumerate(questions)]

    def _visit(self, began):
        """As a browser does, it sends once more what an old process's GOAWAY left unanswered."""
        questions = self._pick()
        for is_first_try in True, False:
            replies = self._fetch(questions) if questions else []
            unanswered = []
            for question, reply in zip(questions, replies):
                self._proxy = reply.headers.get("Served-By", self._proxy)
                if is_first_try and not reply.status and self._ledger.had_upgrade(None, began):
                    unanswered.append(question)
                elif self._questions.settle(question, reply):
                    self._ledger.count("HTTP/3 replies")
            self._ledger.count("declined with GOAWAY", len(unanswered))
            questions = unanswered
