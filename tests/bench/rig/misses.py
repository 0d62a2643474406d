"""Requests for cacheable objects that no server has been asked for yet."""

import itertools

from rig import loads
from rig.processes import Failed
from rig.servers import NUMBERED_PADDING, OBJECTS, Rig, Server, get

PATH, BODY_BYTES = "/numbered/1k", OBJECTS["1k"]


class Misses:
    """Every request has a number of its own as its query."""

    def __init__(self) -> None:
        self.first_numbers = itertools.count(10**9, 2 * 10**6)  # of each run; all of ten digits
        self.answered = range(0)  # the numbers of the last timed run

    def for_seconds(self, server: Server, seconds: float) -> int:
        first = next(self.first_numbers)
        replies = loads.wrk_numbered(server.url(PATH), seconds, BODY_BYTES, first)
        self.answered = range(first + 1, first + replies)  # wrk only checks its first request
        return replies

    def for_count(self, server: Server, count: int) -> int:
        return loads.curl_numbered(server.url(PATH), count, BODY_BYTES, next(self.first_numbers))

    def check_stored(self, rig: Rig, server: Server) -> None:
        """Asks again for some objects of the last timed run, and the origin must not hear of it.
        The earliest may have been evicted, and the very last cut short."""
        sample = self.answered[-400:-100:15]
        if not sample:
            raise Failed("too few replies to tell whether they were stored")
        before = rig.origin_requests()
        bodies = [get(server.url(f"{PATH}?{number}")) for number in sample]
        fetches = rig.origin_requests() - before - 1
        if bodies != [f"{number}{NUMBERED_PADDING}".encode() for number in sample]:
            raise Failed("an object asked for again came back wrong")
        if fetches:
            raise Failed(f"of {len(sample)} objects asked for again, {fetches} were not stored")
