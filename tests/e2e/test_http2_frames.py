"""HTTP/2 clients that send what they should not, frame by frame."""
import json

import pytest

from harness.http2 import Http2
from harness.waiting import wait_until

DATA, HEADERS, RST_STREAM, SETTINGS, GOAWAY, CONTINUATION = 0, 1, 3, 4, 7, 9
END_STREAM, END_HEADERS = 1, 4
PROTOCOL_ERROR, STREAM_CLOSED, REFUSED_STREAM, CANCEL, ENHANCE_YOUR_CALM = 1, 5, 7, 8, 11
PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
GET = b"\x82\x87\x84\x01\x09localhost"
WAIT = b"\x82\x87\x04\x05/wait\x01\x09localhost"

# Puts a field of 4,000 bytes into the dynamic table; each REPEAT then sends it again.
BIG_ENTRY, REPEAT = b"\x40\x01a\x7f\xa1\x1e" + b"x" * 4000, b"\xbe"


def frame(kind, flags, stream, payload=b""):
    return (len(payload).to_bytes(3, "big") + bytes([kind, flags]) + stream.to_bytes(4, "big")
            + payload)


def head(stream, block=GET, ends=True):
    return frame(HEADERS, END_HEADERS | ends * END_STREAM, stream, block)


def cancel(stream):
    return frame(RST_STREAM, 0, stream, CANCEL.to_bytes(4, "big"))


class Frames:
    """Acknowledges nothing, and so is not bound by the proxy's settings."""

    def __init__(self, proxy):
        self.wire = proxy.connect(proxy.lab.tls(alpn=["h2"]))
        self.wire.send(PREFACE + frame(SETTINGS, 0, 0))

    def send_until(self, data, is_last):
        """Returns the errors that came meanwhile, as (RST_STREAM or GOAWAY, code)."""
        self.wire.send(data)
        errors = []
        while start := self.wire.reader.read(9):
            payload = self.wire.reader.read(int.from_bytes(start[:3], "big"))
            if start[3] in (RST_STREAM, GOAWAY):
                errors.append((start[3], int.from_bytes(payload[-4:] if start[3] == RST_STREAM
                                                        else payload[4:8], "big")))
            if is_last(start[3], start[4], int.from_bytes(start[5:], "big")):
                break
        return errors

    def ask(self, data, stream):
        """Until that stream's reply or the connection ends."""
        return self.send_until(data, lambda kind, flags, number: (
            number == stream and kind in (DATA, HEADERS) and flags & END_STREAM))


@pytest.fixture(scope="module")
def origin(shared_lab):
    return shared_lab.origin(lambda request: request.wait_for_close() if request.path == "/wait"
                             else request.reply(json.dumps(request.headers)))


@pytest.fixture(scope="module")
def proxy(shared_lab, origin):
    return shared_lab.proxy(origin, site={"cache": False})


@pytest.mark.parametrize("was_reset", [False, True])
@pytest.mark.parametrize("late, error", [(frame(DATA, END_STREAM, 1, b"x"), RST_STREAM),
                                         (head(1), GOAWAY)], ids=["DATA", "HEADERS"])
def test_frame_on_a_closed_stream_is_an_error(proxy, was_reset, late, error):
    client = Frames(proxy)
    if was_reset:
        late = head(1, WAIT, ends=False) + cancel(1) + late
    else:
        assert client.ask(head(1), 1) == []
    assert client.ask(late + head(3), 3) == [(error, STREAM_CLOSED)]


def test_stream_numbers_must_rise(proxy):
    assert Frames(proxy).ask(head(5) + head(3) + head(7), 7) == [(GOAWAY, PROTOCOL_ERROR)]


def test_frames_that_cross_the_proxys_own_reset_are_no_error(proxy):
    client = Frames(proxy)
    malformed = head(1, GET + b"\x00\x01A\x01b", ends=False)
    assert client.send_until(malformed, lambda kind, *_: kind == RST_STREAM) == [
        (RST_STREAM, PROTOCOL_ERROR)]
    assert client.ask(frame(DATA, 0, 1, b"x") + head(1, b"\x00\x01a\x01b") + head(3), 3) == []


def test_head_that_repeats_a_table_entry_ends_the_connection(proxy):
    bomb = (frame(HEADERS, END_STREAM, 1, GET + BIG_ENTRY + REPEAT * 12000)
            + frame(CONTINUATION, END_HEADERS, 1, REPEAT * 16000))
    assert Frames(proxy).ask(bomb, 1) == [(GOAWAY, ENHANCE_YOUR_CALM)]
    assert proxy.metric("tlsfarm_http2_connections_dismissed_total", reason="header_size") == 1


def test_many_heads_just_over_the_limit_end_the_connection(lab):
    client = Frames(lab.proxy(lab.origin(), proxy={"limits": {"resets": 3}}))
    assert client.ask(head(1, GET + BIG_ENTRY), 1) == []
    errors = [client.ask(head(number, GET + REPEAT * 17), number) for number in (3, 5, 7, 9)]
    assert errors[:3] == [[], [], []]
    assert errors[3] + client.ask(head(11), 11) == [(GOAWAY, ENHANCE_YOUR_CALM)]


def test_refused_head_may_not_go_on_for_ever(proxy):
    endless = (frame(HEADERS, END_STREAM, 1, GET + b"\x00\x01A\x01b")
               + frame(CONTINUATION, 0, 1, b"\x82") * 20 + frame(CONTINUATION, END_HEADERS, 1))
    assert (GOAWAY, ENHANCE_YOUR_CALM) in Frames(proxy).ask(endless + head(3), 3)


def test_blanks_around_a_value_are_trimmed(proxy):
    seen = dict(json.loads(Http2(proxy).get("/", {"user-agent": "app/1 ", "a": "\tb"}).text))
    assert (seen["User-Agent"], seen["a"]) == ("app/1", "b")


@pytest.mark.parametrize("sent, code, reason, status", [
    (head(1, GET + b"\x00\x01A\x01b"), PROTOCOL_ERROR, "malformed", 400),
    (head(1, GET + b"\x0f\x0d\x011", ends=False) + frame(DATA, END_STREAM, 1, b"too long"),
     PROTOCOL_ERROR, "malformed", 400),
    (b"".join(head(number, WAIT) for number in (1, 3, 5, 7, 9)), REFUSED_STREAM,
     "too_many_streams", 429)], ids=["name", "length", "streams"])
def test_refused_stream_is_counted_and_logged(lab, origin, sent, code, reason, status):
    log = lab.folder / "access.log"
    proxy = lab.proxy(origin, proxy={"access_log": str(log), "limits": {"streams": 4}})
    errors = Frames(proxy).send_until(sent, lambda kind, *_: kind == RST_STREAM)
    assert errors == [(RST_STREAM, code)]
    assert proxy.metric("tlsfarm_request_errors_total") == 1
    assert proxy.metric("tlsfarm_request_errors_total", reason=reason) == 1
    wait_until(lambda: f'" {status} ' in log.read_text(), "the log line")
