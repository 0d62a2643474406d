"""Large objects, from an origin that answers ranges and counts the bytes that it sends."""
import email
import random

from .caching import FRESH

KIB, MIB = 1 << 10, 1 << 20
NOISE = random.Random(5).randbytes(MIB + 13)
STRIDE = len(NOISE)


class Film:
    """A handler for one object. Its bytes are made on demand, and depend on their place and on
    `version`, which X-Film names. `headers` may be a function of the request. `before_send` is
    called with the offset of each 64 KiB, and may hold the response up."""

    def __init__(self, size, headers=FRESH, tag='"{}"', has_ranges=True, version=1):
        self.size, self.headers, self.tag = size, headers, tag
        self.has_ranges, self.version = has_ranges, version
        self.before_send = lambda request, offset: None
        self.sends, self.asked = [], []

    @property
    def sent(self):
        return sum(self.sends)

    def bytes(self, first=0, end=None, version=None):
        end = self.size if end is None else end
        blocks = []
        for number in range(first // STRIDE, (end - 1) // STRIDE + 1):
            turn = (number * 1009 + (version or self.version) * 77773) % STRIDE
            start, stop = max(first - number * STRIDE, 0), min(end - number * STRIDE, STRIDE)
            blocks += [NOISE[turn + start:turn + stop],
                       NOISE[max(turn + start - STRIDE, 0):max(turn + stop - STRIDE, 0)]]
        return b"".join(blocks)

    def __call__(self, request):
        if request.method == "PUT":
            return request.reply(status=204)
        asked, version = request.headers, self.version
        self.asked.append(asked.get("Range"))
        headers = {"Content-Type": "video/mp4", "X-Film": version,
                   **(self.headers(request) if callable(self.headers) else self.headers)}
        if self.tag:
            headers["ETag"] = self.tag.format(version)
        if self.tag and asked.get("If-None-Match") == headers["ETag"]:
            return request.reply("", 304, headers)
        first, end, status = 0, self.size, 200
        if self.has_ranges:
            headers["Accept-Ranges"] = "bytes"
        if (self.has_ranges and "," not in asked.get("Range", ",")
                and asked.get("If-Range") in (None, headers.get("ETag"))):
            low, high = asked["Range"].removeprefix("bytes=").split("-")
            first = int(low) if low else self.size - int(high)
            end = min(int(high) + 1, self.size) if low and high else self.size
            if first >= self.size:
                return request.reply("", 416, {"X-Film": version,
                                               "Content-Range": f"bytes */{self.size}"})
            status, headers["Content-Range"] = 206, f"bytes {first}-{end - 1}/{self.size}"
        request.head(status, {**headers, "Content-Length": end - first})
        for at in range(first, end if request.method == "GET" else first, 64 * KIB):
            self.before_send(request, at)
            block = self.bytes(at, min(at + 64 * KIB, end), version)
            self.sends.append(len(block))
            request.send(block)


def span(first, size=None):
    return {"Range": f"bytes={first}-{'' if size is None else first + size - 1}"}


def read_some(pieces, size):
    """At least `size` bytes from a message's pieces()."""
    got = bytearray()
    while len(got) < size:
        got += next(pieces)
    return bytes(got)


def multipart(answer):
    """Each part's Content-Range and bytes."""
    message = email.message_from_bytes(
        f"Content-Type: {answer.headers['Content-Type']}\r\n\r\n".encode() + answer.body)
    return [(part["Content-Range"], part.get_payload(decode=True))
            for part in message.get_payload()]
