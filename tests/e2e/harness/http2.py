"""An HTTP/2 client over the h2 package, which reads only when told to."""
import h2.config
import h2.connection
import h2.events
import h2.settings

from .http1 import Headers, as_bytes, as_headers

GOAWAY = 7


class Stream:
    def __init__(self, number):
        self.number = number
        self.status = self.reset = None
        self.headers, self.trailers, self.interim = Headers(), Headers(), []
        self.body = b""
        self.ended = False

    @property
    def text(self):
        return self.body.decode()


class Http2:
    """`goaways` has (last stream, error code) for each GOAWAY. They are kept from h2, which would
    refuse the frames that rightly follow one."""

    def __init__(self, node, host="localhost", context=None, window=None):
        self.host = host
        self.wire = node.connect(context or node.lab.tls(alpn=["h2"]), host=host)
        assert self.wire.socket.selected_alpn_protocol() == "h2"
        self.frames = h2.connection.H2Connection(h2.config.H2Configuration(
            header_encoding="latin-1", validate_outbound_headers=False,
            normalize_outbound_headers=False))
        self.frames.initiate_connection()
        self.frames.decoder.max_header_list_size = 1 << 20
        self.frames.increment_flow_control_window(1 << 30)
        if window is not None:
            self.frames.update_settings({h2.settings.SettingCodes.INITIAL_WINDOW_SIZE: window})
        self.streams, self.goaways = {}, []
        self.opens_windows, self.closed = window is None, False
        self.flush()

    def flush(self):
        self.wire.send(self.frames.data_to_send())

    def ask(self, path="/", headers=None, method="GET", host=None, end=True, flush=True):
        stream = Stream(self.frames.get_next_available_stream_id())
        self.streams[stream.number] = stream
        fields = [(":method", method), (":scheme", "https"), (":authority", host or self.host),
                  (":path", path), *as_headers(headers)]
        self.frames.send_headers(stream.number, fields, end_stream=end)
        if flush:
            self.flush()
        return stream

    def window(self, stream):
        return self.frames.local_flow_control_window(stream.number)

    def upload(self, stream, data, end=True):
        data = memoryview(as_bytes(data))
        while data:
            self.until(lambda: stream.reset is not None or self.window(stream) > 0)
            if stream.reset is not None:
                return
            size = min(self.window(stream), 16384)
            self.frames.send_data(stream.number, bytes(data[:size]))
            data = data[size:]
            self.flush()
        if end:
            self.frames.end_stream(stream.number)
            self.flush()

    def _take(self, event):
        stream = self.streams.get(getattr(event, "stream_id", None))
        if isinstance(event, h2.events.ResponseReceived):
            stream.headers = Headers(event.headers)
            stream.status = int(stream.headers[":status"])
        elif isinstance(event, h2.events.InformationalResponseReceived):
            stream.interim.append(Headers(event.headers))
        elif isinstance(event, h2.events.TrailersReceived):
            stream.trailers = Headers(event.headers)
        elif isinstance(event, h2.events.DataReceived):
            stream.body += event.data
            if self.opens_windows:
                self.frames.acknowledge_received_data(event.flow_controlled_length, stream.number)
        elif isinstance(event, h2.events.StreamEnded):
            stream.ended = True
        elif isinstance(event, h2.events.StreamReset):
            stream.reset = event.error_code

    def read_frame(self):
        try:
            head = self.wire.reader.read(9)
            payload = self.wire.reader.read(int.from_bytes(head[:3], "big"))
            if not head:
                self.closed = True
            elif head[3] == GOAWAY:
                self.goaways.append(
                    (int.from_bytes(payload[:4], "big"), int.from_bytes(payload[4:8], "big")))
            else:
                for event in self.frames.receive_data(head + payload):
                    self._take(event)
                self.flush()
        except TimeoutError:
            raise
        except OSError:
            self.closed = True

    def until(self, condition):
        while not condition():
            assert not self.closed, f"the connection closed; GOAWAY {self.goaways}"
            self.read_frame()

    def finish(self, stream):
        self.until(lambda: stream.ended or stream.reset is not None)
        return stream

    def get(self, *arguments, **keywords):
        return self.finish(self.ask(*arguments, **keywords))
