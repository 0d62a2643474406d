"""Two HTTP/3 clients: ngtcp2's gtlsclient, and one of our own for what a real one never sends.

    proxy = http3_proxy(lab, origin)
    fetched = gtlsclient(proxy.port, "/a", "/b", options=["--tx-loss=0.05"])
    assert fetched.bodies["a"] == b"..."
    assert Http3(proxy.port).start().get("/a").status == 200
"""
import ctypes
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from .quic import Quic, Reader, varint, vector
from .waiting import PATIENCE

DATA, HEADERS, SETTINGS, GOAWAY = 0, 1, 4, 7
CONTROL_STREAM, SERVER_CONTROL_STREAM = 2, 3


def http3_proxy(lab, origin=None, listener=None, **keywords):
    """As lab.proxy, with HTTP/3 on its TLS listener, which `listener` changes."""
    proxy = lab.proxy(origin, start=False, **keywords)
    proxy.config["proxy"]["listen"][0].update({"http3": True, **(listener or {})})
    return proxy.start()


@dataclass
class Fetched:
    """The client exits with 0 even if it fails, so judge it by these."""

    bodies: dict  # by the last segment of each path
    trace: str  # empty unless it was asked for


def gtlsclient(port, *paths, host="localhost", address="127.0.0.1", body=None, options=(),
               trace=False, prefix=()):
    """Asks for all the paths on one connection; with `body`, by POST. Its hello names
    localhost, whatever `host` is. `prefix` goes before the command."""
    with tempfile.TemporaryDirectory() as folder:
        downloads, upload = Path(folder, "downloads"), Path(folder, "upload")
        downloads.mkdir()
        command = [*prefix, "gtlsclient", "--exit-on-all-streams-close", f"--download={downloads}",
                   f"--handshake-timeout={PATIENCE}s", *map(str, options),
                   *(["--no-quic-dump", "--no-http-dump"] if trace else ["--quiet"])]
        if body is not None:
            upload.write_bytes(body)
            command += ["--http-method=POST", f"--data={upload}"]
        command += [address, str(port), *(f"https://{host}:{port}{path}" for path in paths)]
        done = subprocess.run(command, capture_output=True, timeout=2 * PATIENCE)
        return Fetched({one.name: one.read_bytes() for one in downloads.iterdir()},
                       done.stderr.decode(errors="replace"))


def frame(kind, payload):
    return varint(kind) + vector(0, payload)


def _prefixed(flags, bits, value):
    """RFC 7541 §5.1"""
    most = (1 << bits) - 1
    encoded, value = [flags | min(value, most)], value - most
    while value >= 0:
        encoded.append(value & 127 | (128 if value > 127 else 0))
        value = value >> 7 if value > 127 else -1
    return bytes(encoded)


def fields_frame(fields):
    """Pairs of texts, as QPACK's literals."""
    pairs = [(name.encode(), value.encode("latin-1")) for name, value in fields]
    return frame(HEADERS, b"\0\0" + b"".join(
        _prefixed(0x20, 3, len(name)) + name + _prefixed(0, 7, len(value)) + value
        for name, value in pairs))


class _Bytes(ctypes.Structure):
    _fields_ = [("base", ctypes.c_void_p), ("size", ctypes.c_size_t)]


def decode_fields(block):
    """By nghttp3's QPACK decoder, which gtlsclient's package brings."""
    library = ctypes.CDLL("libnghttp3.so")
    library.nghttp3_mem_default.restype = ctypes.c_void_p
    library.nghttp3_rcbuf_get_buf.restype = _Bytes
    memory, zero = ctypes.c_void_p(library.nghttp3_mem_default()), ctypes.c_size_t(0)
    decoder, stream, flags, fields = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_uint8(), {}
    library.nghttp3_qpack_decoder_new(ctypes.byref(decoder), zero, zero, memory)
    library.nghttp3_qpack_stream_context_new(ctypes.byref(stream), zero, memory)
    while not flags.value & 2:
        field = (ctypes.c_void_p * 4)()
        used = library.nghttp3_qpack_decoder_read_request(
            decoder, stream, field, ctypes.byref(flags), block, ctypes.c_size_t(len(block)), 1)
        assert used >= 0
        block = block[used:]
        if flags.value & 1:
            texts = [library.nghttp3_rcbuf_get_buf(ctypes.c_void_p(one)) for one in field[:2]]
            name, value = (ctypes.string_at(one.base, one.size).decode() for one in texts)
            fields[name] = value
    library.nghttp3_qpack_stream_context_del(stream)
    library.nghttp3_qpack_decoder_del(decoder)
    return fields


def frames_of(data):
    at = Reader(data)
    while at.rest:
        yield at.integer(), at.vector()


class Reply:
    def __init__(self, data):
        frames = list(frames_of(data))
        heads = [decode_fields(payload) for kind, payload in frames if kind == HEADERS]
        self.interim = [one for one in heads if one.get(":status", "").startswith("1")]
        self.headers, *trailers = heads[len(self.interim):]
        self.trailers = trailers[0] if trailers else {}
        self.status = int(self.headers[":status"])
        self.body = b"".join(payload for kind, payload in frames if kind == DATA)


class Http3(Quic):
    next_stream = 0

    def start(self):
        self.handshake()
        assert self.error is None, f"the server closed with {self.error:#x}"
        self.write(CONTROL_STREAM, varint(0) + frame(SETTINGS, b""))
        return self

    def head(self, path="/", method="GET", headers=(), host=None):
        return fields_frame([(":method", method), (":scheme", "https"),
                             (":authority", host or self.host), (":path", path), *headers])

    def open(self, data, end=True):
        self.next_stream += 4
        self.write(self.next_stream - 4, data, end)
        return self.next_stream - 4

    def reply(self, stream):
        self.wait(lambda: self.streams[stream].is_whole or stream in self.resets)
        assert stream not in self.resets, f"reset with {self.resets[stream]:#x}"
        return Reply(self.streams[stream].data)

    def reset_of(self, stream):
        self.wait(lambda: stream in self.resets or self.streams[stream].is_whole)
        return self.resets.get(stream)

    def get(self, path="/", **keywords):
        return self.reply(self.open(self.head(path, **keywords)))

    @property
    def goaways(self):
        return [Reader(payload).integer()
                for kind, payload in frames_of(self.streams[SERVER_CONTROL_STREAM].data[1:])
                if kind == GOAWAY]
