"""HTTP/1 on a socket, for clients and origins alike, with nothing hidden or corrected."""
import json


class Cut(ConnectionError):
    """The stream ended inside a message."""


class Headers(list):
    """(name, value) lines in the order received. Names compare in any case."""

    def all(self, name):
        return [value for key, value in self if key.lower() == name.lower()]

    def get(self, name, default=None):
        values = self.all(name)
        return ", ".join(values) if values else default

    def __contains__(self, name):
        return bool(self.all(name))

    def __getitem__(self, name):
        if not isinstance(name, str):
            return super().__getitem__(name)
        assert name in self, f"no {name} in {self}"
        return self.get(name)


def as_headers(headers):
    """From a dict, pairs or None."""
    pairs = headers.items() if isinstance(headers, dict) else headers or ()
    return Headers((name, str(value)) for name, value in pairs)


def as_bytes(text):
    return text.encode() if isinstance(text, str) else text


def encode_head(first_line, headers):
    lines = [first_line, *(f"{name}: {value}" for name, value in headers), "", ""]
    return "\r\n".join(lines).encode("latin-1")


def chunk(data):
    return b"%x\r\n%s\r\n" % (len(data), as_bytes(data))


class Message:
    def __init__(self, reader):
        self._reader = reader
        self.first_line = self._line()
        self.headers = self._fields()
        self.trailers = Headers()
        self._body = None

    def _line(self):
        line = self._reader.readline()
        if not line.endswith(b"\r\n"):
            raise Cut(f"the stream ended at {line!r}")
        return line[:-2].decode("latin-1")

    def _fields(self):
        lines = (line.split(":", 1) for line in iter(self._line, ""))
        return Headers((name, value.strip()) for name, value in lines)

    def _exactly(self, size):
        while size > 0:
            piece = self._reader.read1(min(size, 1 << 18))
            if not piece:
                raise Cut(f"the stream ended {size} bytes short")
            size -= len(piece)
            yield piece

    def _unframed(self):
        return ()

    def pieces(self):
        """The body as it arrives. Raises Cut if it ends early."""
        self._body = b""
        if "Transfer-Encoding" in self.headers:
            while size := int(self._line().split(";")[0], 16):
                yield from self._exactly(size)
                assert self._line() == ""
            self.trailers = self._fields()
        elif "Content-Length" in self.headers:
            yield from self._exactly(int(self.headers["Content-Length"]))
        else:
            yield from self._unframed()

    def read(self):
        if self._body is None:
            self._body = b"".join(self.pieces())
        return self._body

    body = property(read)

    @property
    def text(self):
        return self.body.decode()

    def json(self):
        return json.loads(self.body)


class Response(Message):
    def __init__(self, reader, method="GET"):
        super().__init__(reader)
        self.status = int(self.first_line.split(" ")[1])
        if method == "HEAD" or self.status < 200 or self.status in (204, 304):
            self._body = b""

    def _unframed(self):
        return iter(self._reader.read1, b"")

    def __repr__(self):
        return f"<{self.first_line} {self.headers}>"
