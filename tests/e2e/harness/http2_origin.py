"""An origin that speaks HTTP/2 by prior knowledge, and sends whatever frames a test asks for."""
import contextlib
import socket
import threading
import traceback

import hpack
from hyperframe import frame as frames

from .http1 import Headers, as_bytes, as_headers
from .waiting import PATIENCE

PROTOCOL_ERROR, INTERNAL_ERROR, REFUSED_STREAM, CANCEL = 1, 2, 7, 8
MAX_CONCURRENT_STREAMS, INITIAL_WINDOW_SIZE, MAX_HEADER_LIST_SIZE = 3, 4, 6


class Stream:
    """`reset` is the error code with which the proxy reset it, if it did."""

    def __init__(self, connection, number, headers):
        self.connection, self.number, self.headers = connection, number, headers
        self.path = headers[":path"]
        self.body, self.trailers, self.reset = bytearray(), Headers(), None
        self.ended = threading.Event()

    def read(self):
        self.ended.wait()
        return bytes(self.body)

    def fields(self, fields, end=False):
        with self.connection.lock:
            block = self.connection.encoder.encode([(n, str(v)) for n, v in as_headers(fields)])
            self.connection.send(frames.HeadersFrame(
                self.number, block, flags=["END_HEADERS", *["END_STREAM"] * end]))

    def head(self, status=200, headers=None, end=False):
        self.fields([(":status", status), *as_headers(headers)], end)

    def data(self, data, end=False):
        self.connection.send(
            frames.DataFrame(self.number, as_bytes(data), flags=["END_STREAM"] * end))

    def reply(self, body="", headers=None):
        self.head(200, headers)
        self.data(body, end=True)

    def abort(self, error):
        self.connection.send(frames.RstStreamFrame(self.number, error_code=error))


class Connection:
    """While `is_deaf`, it ignores all that arrives."""

    def __init__(self, origin, accepted):
        self.origin, self.socket = origin, accepted
        self.lock, self.encoder, self.decoder = threading.RLock(), hpack.Encoder(), hpack.Decoder()
        self.streams, self.pings, self.is_deaf, self.is_closed = {}, 0, False, False
        self._ping_answered = threading.Event()

    def send(self, frame):
        with self.lock, contextlib.suppress(OSError):
            self.socket.sendall(frame.serialize())

    @contextlib.contextmanager
    def one_write(self):
        """The frames sent meanwhile arrive together."""
        with self.lock:
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
            yield
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 0)

    def ping(self):
        """Returns once the proxy has read all that was sent before."""
        self._ping_answered.clear()
        self.send(frames.PingFrame())
        assert self._ping_answered.wait(PATIENCE)

    def go_away(self, last_stream):
        self.send(frames.GoAwayFrame(last_stream_id=last_stream))

    def close(self):
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)

    def _take(self, frame):
        stream = self.streams.get(frame.stream_id)
        if isinstance(frame, frames.HeadersFrame):
            fields = Headers(self.decoder.decode(frame.data))
            if stream:
                stream.trailers = fields
            else:
                stream = self.streams[frame.stream_id] = Stream(self, frame.stream_id, fields)
                self.origin.begin(stream)
        elif isinstance(frame, frames.DataFrame) and frame.data:
            stream.body += frame.data
            for number in 0, stream.number:
                self.send(frames.WindowUpdateFrame(number, window_increment=len(frame.data)))
        elif isinstance(frame, frames.RstStreamFrame):
            stream.reset = frame.error_code
            stream.ended.set()
        elif isinstance(frame, frames.SettingsFrame) and "ACK" not in frame.flags:
            self.send(frames.SettingsFrame(flags=["ACK"]))
        elif isinstance(frame, frames.PingFrame) and "ACK" in frame.flags:
            self._ping_answered.set()
        elif isinstance(frame, frames.PingFrame):
            self.pings += 1
            self.send(frames.PingFrame(opaque_data=frame.opaque_data, flags=["ACK"]))
        if "END_STREAM" in frame.flags:
            stream.ended.set()

    def serve(self):
        with contextlib.suppress(OSError), self.socket, self.socket.makefile("rb") as reader:
            reader.read(24)
            self.send(frames.SettingsFrame(settings=self.origin.settings))
            while len(head := reader.read(9)) == 9:
                frame, size = frames.Frame.parse_frame_header(memoryview(head))
                if len(payload := reader.read(size)) == size and not self.is_deaf:
                    frame.parse_body(memoryview(payload))
                    self._take(frame)
        self.is_closed = True


class Http2Origin:
    """Calls `handler` with each Stream, on a thread of its own. `screen`, if given, is called
    first, before any later frame is read, and returns whether it has dealt with the stream."""

    def __init__(self, lab, handler, settings=None, screen=None, port=None):
        self.handler, self.settings, self.screen = handler, settings or {}, screen
        self.port = port or lab.port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.connections, self.streams, self.errors = [], [], []
        self._listener = socket.create_server(("127.0.0.1", self.port))
        threading.Thread(target=self._accept, daemon=True).start()
        lab.origins.append(self)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                accepted = self._listener.accept()[0]
                accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.connections.append(Connection(self, accepted))
                threading.Thread(target=self.connections[-1].serve, daemon=True).start()

    def begin(self, stream):
        self.streams.append(stream)
        if not (self.screen and self.screen(stream)):
            threading.Thread(target=self._handle, args=[stream], daemon=True).start()

    def _handle(self, stream):
        try:
            self.handler(stream)
        except Exception:
            self.errors.append(traceback.format_exc())

    def stop_listening(self):
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def stop(self):
        self.stop_listening()
        for connection in self.connections:
            connection.close()
