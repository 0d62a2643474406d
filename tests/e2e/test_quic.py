"""QUIC below HTTP/3: first packets, paths, and frames that must not reach ngtcp2."""
import os
import select
import socket

import pytest

from harness.http3 import Http3, gtlsclient, http3_proxy
from harness.node import SANITIZED
from harness.quic import APPLICATION, INITIAL, PING, Quic, varint, vector
from harness.waiting import PATIENCE, wait_until

REFUSED, FRAME_ENCODING_ERROR, PARAMETER_ERROR, PROTOCOL_VIOLATION, INVALID_TOKEN = 2, 7, 8, 10, 11
UNEXPECTED_MESSAGE, ACTIVE_ID_LIMIT = 0x10a, 14
DISMISSED = "tlsfarm_http3_connections_dismissed_total"
BULK = os.urandom(300_000)


@pytest.fixture(scope="module")
def origin(shared_lab):
    return shared_lab.origin(
        lambda request: request.reply(BULK if request.path == "/bulk" else "hi"))


@pytest.fixture(scope="module")
def proxy(shared_lab, origin):
    return http3_proxy(shared_lab, origin, workers=2,
                       proxy={"tls": {"groups": ["X25519", "P-256"]}})


@pytest.fixture
def client(proxy):
    with Http3(proxy.port).start() as started:
        yield started


def silent(port, **keywords):
    """Sends a hello, and then nothing, as a forged address would."""
    client = Quic(port, **keywords)
    client.acknowledges = client.follows_retry = False
    client.send_hello().wait(lambda: client.datagram_sizes)
    return client


def new_id(number, retire_before):
    return (varint(0x18, number, retire_before) + vector(1, number.to_bytes(8, "big"))
            + number.to_bytes(16, "big"))


@pytest.mark.parametrize("options, sign", [
    (["--key-update=1ms"], "key update confirmed"),
    (["--change-local-addr=1ms"], "PATH_RESPONSE"),
    (["--change-local-addr=1ms", "--nat-rebinding"], "PATH_CHALLENGE"),
    (["--version=0x1a2a3a4a", "--preferred-versions=v1"], "type=VN"),
    (["--groups=-GROUP-ALL:+GROUP-SECP384R1:+GROUP-SECP256R1"], "handshake has been confirmed"),
], ids=["key_update", "migration", "nat_rebinding", "version_negotiation", "hello_retry"])
def test_real_client_gets_its_body_through(proxy, options, sign):
    fetched = gtlsclient(proxy.port, "/bulk", options=[*options, "--delay-stream=100ms"],
                         trace=True)
    assert fetched.bodies["bulk"] == BULK and sign in fetched.trace


def test_connection_follows_its_client_through_many_addresses(client):
    for last in range(2, 10):
        client.rebind(f"127.0.0.{last}")
        assert client.get().body == b"hi"


def test_packets_grow_to_the_path_mtu_but_not_past_the_clients_limit(proxy):
    for limit, least in (65527, 1400), (1200, 1200):
        with Http3(proxy.port, parameters={3: limit}).start() as client:
            assert client.get("/bulk").body == BULK
            assert least <= max(client.datagram_sizes) <= min(limit, 1452)


def test_unproven_address_gets_at_most_three_times_its_bytes(lab, origin):
    large = lab.ca.issue("localhost", *(f"{os.urandom(20).hex()}.test" for _ in range(200)))
    proxy = http3_proxy(lab, origin, site=large.site(), proxy={"timeouts": {"handshake": "1500ms"}})
    with silent(proxy.port) as client:
        proxy.wait_for_log("no handshake in time")
        while client.error is None and client.receive(0):
            pass
        assert 2400 < sum(client.datagram_sizes) <= 3 * len(client.packet(b"", INITIAL))
    assert gtlsclient(proxy.port, "/a").bodies["a"] == b"hi"


def test_flood_of_initials_meets_retry_and_bounded_memory(lab, origin):
    proxy = http3_proxy(lab, origin, workers=1, proxy={"timeouts": {"handshake": "5m"}})
    before, retried = proxy.resident_bytes(), 0
    for _ in range(200):
        with silent(proxy.port) as client:
            retried += client.was_retried
    assert retried == 200 - 64
    assert SANITIZED or proxy.resident_bytes() - before < 32 << 20
    assert gtlsclient(proxy.port, "/a").bodies["a"] == b"hi"


def test_limit_per_client_goes_by_a_proven_address(lab, origin):
    proxy = http3_proxy(lab, origin, proxy={"limits": {"connections_per_client": 1}})
    with silent(proxy.port) as forged:
        assert forged.was_retried
        forged.rebind("127.0.0.2")
        assert forged.send_hello().wait_for_close() == INVALID_TOKEN
    with Http3(proxy.port).start() as first, Quic(proxy.port) as second:
        assert first.was_retried and first.get().status == 200
        assert second.handshake().error == REFUSED
        with pytest.raises(OSError):
            proxy.get()

    def is_admitted():
        with Quic(proxy.port) as later:
            return later.handshake().error is None
    wait_until(is_admitted)


def test_hello_in_shuffled_pieces_is_taken_after_a_retry(proxy):
    with Quic(proxy.port) as client:
        client.follows_retry = False
        pieces = [varint(6, 99) + vector(0, client.hello[99:]),
                  varint(6, 0) + vector(0, client.hello[:99])]
        client.send(pieces[0], INITIAL)
        client.wait(lambda: client.was_retried)
        for piece in pieces:
            client.send(piece, INITIAL)
        client.wait(lambda: client.is_confirmed)


def test_scraps_get_no_larger_answer_and_do_no_harm(proxy, client):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.connect(("127.0.0.1", proxy.port))
        sender.settimeout(PATIENCE)
        for scrap in b"", b"\xc0", b"\xc0\0\0\0\1\xff", b"\xc0\0\0\0\1\x08".ljust(1200, b"\1"):
            sender.send(scrap)
        sender.send((b"\xc0\x1a\x2a\x3a\x4a" + vector(1, bytes(255)) * 2).ljust(1200, b"\0"))
        answer = sender.recv(2000)
        assert answer[1:5] == bytes(4) and answer[517:521] == b"\0\0\0\1" and len(answer) < 1200
    assert client.get().status == 200


def test_closed_connection_answers_with_a_stateless_reset(client):
    client.send(b"\x3f")
    assert client.wait_for_close() == FRAME_ENCODING_ERROR
    client.send(PING + bytes(60))
    while not client.was_reset:
        assert client.receive(PATIENCE)


def test_repeat_of_a_retired_connection_id_is_ignored(client):
    client.send(new_id(3, 2) + new_id(1, 0) + new_id(1, 0))
    assert client.get().status == 200


def test_migration_just_after_a_rebinding_harms_no_other_connection(proxy, client):
    """ngtcp2 before 1.4 would retire one ID twice, and abort if the first is not acknowledged."""
    with Http3(proxy.port).start() as mover:
        mover.send(new_id(1, 0))
        mover.wait(lambda: mover.spare_ids)
        for their_id in mover.their_id, mover.spare_ids[0]:
            mover.rebind()
            mover.their_id = their_id
            mover.send(PING)
            assert select.select([mover.socket], [], [], PATIENCE)[0]
        mover.send(new_id(2, 1))
        assert client.get().status == 200
    assert client.get().status == 200


def test_return_to_the_old_address_during_a_validation_harms_no_other_connection(proxy, client):
    """After so small a packet the first challenge is small too, and a second must prove the MTU."""
    with Http3(proxy.port).start() as mover, mover.socket.dup() as old:
        mover.acknowledges = False
        mover.rebind()
        mover.send(PING)
        mover.wait(lambda: mover.challenges)
        mover.answers_challenges = False
        mover.wait(lambda: 1200 in mover.challenges)
        old.sendto(mover.packet(PING), mover.server)
        assert client.get().status == 200
    assert client.get().status == 200


def test_client_with_many_unacknowledged_retirements_may_not_migrate(proxy):
    before = proxy.metric(DISMISSED, reason="protocol")
    with Http3(proxy.port, parameters={ACTIVE_ID_LIMIT: 4}).start() as mover:
        mover.wait(lambda: len(mover.spare_ids) >= 2)
        mover.acknowledges = False
        for number in range(1, 19):
            mover.send(new_id(number, min(number, 16)))
        assert mover.get().status == 200
        for mover.their_id in mover.spare_ids[:2]:
            mover.rebind()
            mover.send(PING + bytes(60))
        wait_until(lambda: proxy.metric(DISMISSED, reason="protocol") == before + 1)


def test_overtaken_packet_that_acknowledges_the_future_does_no_harm(proxy, client):
    """ngtcp2 before 1.0 would forget the newest packet, and then write an ACK with a gap of -1."""
    client.get()
    client.acknowledges, late = False, client.skip_number()
    stream = client.open(client.head())
    client.reply(stream)
    client.send(client.acknowledgement() + PING, number=late)
    assert client.receive(PATIENCE)
    client.acknowledges = True
    assert client.get().status == 200


@pytest.mark.parametrize("is_apart", [False, True], ids=["together", "in_a_refused_packet"])
def test_overtaken_initial_packet_does_no_harm(proxy, client, is_apart):
    with Quic(proxy.port) as early:
        early.acknowledges, late = False, early.skip_number(INITIAL)
        early.send_hello().wait(lambda: early.reset_token)
        ack = early.acknowledgement(INITIAL)
        if is_apart:
            early.send(ack + varint(0x10, 1), INITIAL)
        early.send(PING if is_apart else ack + PING, INITIAL, late)
        assert client.get().status == 200
    assert client.get().status == 200


def test_copies_of_a_packet_do_not_count_as_a_flood(client):
    packet = client.packet((b"\x1a" + bytes(8)) * 20)
    for _ in range(20):
        client.socket.sendto(packet, client.server)
    assert client.get().status == 200


def test_connection_that_makes_the_libraries_hold_too_much_is_closed(lab, origin):
    """Each stream announces a long field, and has a byte in four blocks of its window. That holds
    about 180 KiB, where the limit allows 128 KiB for each stream and 16 MiB besides."""
    proxy = http3_proxy(lab, origin, proxy={"limits": {"streams": 500}})
    long_field = varint(1, 70_000) + b"\0\0\x51\xff\x81\xff\3"
    with Http3(proxy.port).start() as client:
        def hold(count):
            for _ in range(count):
                stream = client.open(long_field, end=False)
                client.send(b"".join(varint(0x0e, stream, offset, 1) + b"x"
                                     for offset in range(100, 30_000, 8192)))
                assert client.error or client.receive(PATIENCE)
        hold(100)
        assert client.get().status == 200
        hold(395)
        assert client.wait_for_close() == PROTOCOL_VIOLATION
    assert proxy.metric(DISMISSED, reason="memory") == 1
    assert gtlsclient(proxy.port, "/a").bodies["a"] == b"hi"


@pytest.mark.parametrize("costly", [b"\x1a" + bytes(8), varint(0x0a, 0, 0)],
                         ids=["path_challenge", "empty_stream"])
def test_flood_of_frames_without_data_ends_the_connection(proxy, client, costly):
    before = proxy.metric(DISMISSED, reason="flood")
    client.send(costly * 400)
    assert client.wait_for_close() == PROTOCOL_VIOLATION
    assert proxy.metric(DISMISSED, reason="flood") == before + 1


def test_tls_message_after_the_handshake_ends_the_connection(client):
    client.send(varint(6, 0) + vector(0, b"\x18\0\0\1\0"), APPLICATION)
    assert client.wait_for_close() == UNEXPECTED_MESSAGE


@pytest.mark.parametrize("keywords, error", [
    ({"alpn": b"h2"}, 0x178),
    ({"alpn": None}, 0x178),
    ({"parameters": {3: 100}}, PARAMETER_ERROR),
    ({"parameters": {9: 0}}, REFUSED),
], ids=["other_alpn", "no_alpn", "bad_parameter", "no_streams_for_us"])
def test_unfit_hello_is_told_why(proxy, keywords, error):
    with Quic(proxy.port, **keywords) as client:
        assert client.send_hello().wait_for_close() == error
