"""A QUIC client that sends exactly the frames that a test gives it. It checks no certificate, and
repeats nothing that is lost, so it suits loopback only.

    with Quic(proxy.port).handshake() as client:
        client.write(0, b"...", end=True)
        client.send(PING)
"""
import contextlib
import hashlib
import hmac
import os
import select
import socket
import time
from collections import defaultdict

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from .waiting import PATIENCE

INITIAL, HANDSHAKE, RETRY, APPLICATION = 0, 2, 3, 4
INITIAL_SALT = bytes.fromhex("38762cf7f55934b34d179ae6a4c80cadccbb7f0a")
ID_SIZE = 8
PING = b"\1"
# How many integers each frame has that the client need not look at.
SKIPPED = {0x00: 0, 0x01: 0, 0x10: 1, 0x11: 2, 0x12: 1, 0x13: 1, 0x14: 1, 0x15: 2, 0x19: 1}


def varint(*values):
    def one(value):
        exponent = next(n for n in range(4) if value < 1 << (8 << n) - 2)
        return (value | exponent << (8 << exponent) - 2).to_bytes(1 << exponent, "big")
    return b"".join(map(one, values))


def vector(width, data):
    return (len(data).to_bytes(width, "big") if width else varint(len(data))) + data


class Reader:
    def __init__(self, data):
        self.rest = data

    def take(self, size):
        taken, self.rest = self.rest[:size], self.rest[size:]
        return taken

    def integer(self, width=0):
        """Of variable length, unless `width` is given."""
        if width:
            return int.from_bytes(self.take(width), "big")
        width = 1 << (self.rest[0] >> 6)
        return self.integer(width) & (1 << 8 * width - 2) - 1

    def vector(self, width=0):
        return self.take(self.integer(width))


def extract(salt, key):
    return hmac.digest(salt, key, "sha256")


def expand(secret, label, size=32, context=b""):
    info = size.to_bytes(2, "big") + vector(1, b"tls13 " + label) + vector(1, context)
    return hmac.digest(secret, info + b"\1", "sha256")[:size]


def derive(secret, label, messages):
    return expand(secret, label, context=hashlib.sha256(messages).digest())


class Keys:
    def __init__(self, secret):
        self.secret = secret
        self._aead = AESGCM(expand(secret, b"quic key", 16))
        self._iv = expand(secret, b"quic iv", 12)
        header_cipher = algorithms.AES(expand(secret, b"quic hp", 16))
        self._headers = Cipher(header_cipher, modes.ECB()).encryptor()

    def _nonce(self, number):
        return (int.from_bytes(self._iv, "big") ^ number).to_bytes(12, "big")

    def _mask(self, packet, start):
        mask = self._headers.update(bytes(packet[start + 4:start + 20]))
        return mask[0] & (0x0f if packet[0] & 0x80 else 0x1f), mask[1:]

    def seal(self, head, number, frames):
        """`head` announces a packet number of four bytes."""
        whole = head + number.to_bytes(4, "big")
        packet = bytearray(whole + self._aead.encrypt(self._nonce(number), frames, whole))
        first, rest = self._mask(packet, len(head))
        packet[0] ^= first
        for i in range(4):
            packet[len(head) + i] ^= rest[i]
        return bytes(packet)

    def open(self, packet, start, expected):
        packet = bytearray(packet)
        first, rest = self._mask(packet, start)
        packet[0] ^= first
        end = start + (packet[0] & 3) + 1
        for i in range(start, end):
            packet[i] ^= rest[i - start]
        window = 1 << 8 * (end - start)
        low = int.from_bytes(packet[start:end], "big")
        number = low + max((expected - low + window // 2) // window, 0) * window
        return number, self._aead.decrypt(self._nonce(number), bytes(packet[end:]),
                                          bytes(packet[:end]))


class Flow:
    """The bytes of a stream, in order."""

    def __init__(self):
        self.data, self.size, self._early = b"", None, {}

    def add(self, offset, data):
        self._early[offset] = max(data, self._early.get(offset, b""), key=len)
        for start in sorted(self._early):
            if start <= len(self.data):
                self.data += self._early.pop(start)[len(self.data) - start:]

    @property
    def is_whole(self):
        return self.size == len(self.data)


class Quic:
    """After the server has closed, `error` has its code. `resets` and `stops` have the codes of
    RESET_STREAM and STOP_SENDING, by stream. With `acknowledges` off, the client stays silent.
    Given `ignored_byte`, a stream and an offset, it acknowledges no packet that has that byte, and
    keeps no data."""

    def __init__(self, port, host="localhost", alpn=b"h3", session=None, parameters=None,
                 address="127.0.0.1"):
        self.host, self.server = host, (address, port)
        self.socket = None
        self.rebind()
        self.error, self.session, self.is_confirmed, self.was_retried = None, None, False, False
        self.was_reset = self.resumed = False
        self.acknowledges = self.follows_retry = self.answers_challenges = True
        self.streams, self.resets, self.stops = defaultdict(Flow), {}, {}
        self.datagram_sizes, self.token, self.reset_token = [], b"", None
        self.our_id, self.their_id = os.urandom(ID_SIZE), os.urandom(ID_SIZE)
        self.ignored_byte, self.furthest_byte = None, 0
        self.spare_ids = []  # the server's
        self.challenges = []  # the size of each datagram that had one
        self._ours, self._theirs, self._sent = {}, {}, defaultdict(int)
        self._numbers, self._seen, self._crypto = defaultdict(int), {}, defaultdict(Flow)
        self._read, self._has_their_id = defaultdict(int), False
        self._share = X25519PrivateKey.generate()
        self._psk, self._secret = session[1] if session else bytes(32), None
        limits = {4: 1 << 30, 5: 1 << 30, 7: 1 << 20, 9: 3, **(parameters or {})}
        self.hello = self.transcript = self._make_hello(alpn, session, limits)
        self._set_initial_keys()

    def __enter__(self):
        return self

    def __exit__(self, *unused):
        self.close()

    def close(self):
        if self.socket.fileno() >= 0 and self.is_confirmed and self.error is None:
            self.send(varint(0x1d, 0x100, 0))
        self.socket.close()

    def rebind(self, host="127.0.0.1"):
        """Goes on from another port, as a client does whose NAT has forgotten it."""
        old, self.socket = self.socket, socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        self.socket.bind((host, 0))
        if old:
            old.close()

    def _set_initial_keys(self):
        both = extract(INITIAL_SALT, self.their_id)
        self._ours[INITIAL] = Keys(expand(both, b"client in"))
        self._theirs[INITIAL] = Keys(expand(both, b"server in"))

    def _make_hello(self, alpn, session, limits):
        share = self._share.public_key().public_bytes(serialization.Encoding.Raw,
                                                      serialization.PublicFormat.Raw)
        parameters = b"".join(varint(key) + vector(0, varint(value))
                              for key, value in limits.items())
        extensions = {
            0: vector(2, b"\0" + vector(2, self.host.encode())), 10: vector(2, b"\0\x1d"),
            13: vector(2, b"\4\3\x08\4"), 16: alpn and vector(2, vector(1, alpn)), 43: b"\2\3\4",
            45: b"\1\1", 51: vector(2, b"\0\x1d" + vector(2, share)),
            0x39: parameters + varint(0x0f) + vector(0, self.our_id),
            41: session and (vector(2, vector(2, session[0]) + bytes(4))
                             + vector(2, vector(1, bytes(32))))}
        listed = b"".join(kind.to_bytes(2, "big") + vector(2, body)
                          for kind, body in extensions.items() if body)
        start = b"\3\3" + os.urandom(32) + b"\0\0\2\x13\1\1\0"
        hello = b"\1" + vector(3, start + vector(2, listed))
        if not session:
            return hello
        binder_key = derive(extract(bytes(32), self._psk), b"res binder", b"")
        return hello[:-32] + self._finished(binder_key, hello[:-35])

    @staticmethod
    def _finished(secret, messages):
        return hmac.digest(expand(secret, b"finished"), hashlib.sha256(messages).digest(), "sha256")

    def skip_number(self, level=APPLICATION):
        """Uses up a packet number. A packet that is given it later seems to have been overtaken."""
        self._numbers[level] += 1
        return self._numbers[level] - 1

    def acknowledgement(self, level=APPLICATION, count=None):
        """An ACK frame for all the server's packets so far, or for the last `count`."""
        return varint(2, self._seen[level], 0, 0, count - 1 if count else self._seen[level])

    def packet(self, frames, level=APPLICATION, number=None):
        frames = frames.ljust(1200 if level == INITIAL else 4, b"\0")
        if level == APPLICATION:
            head = b"\x43" + self.their_id
        else:
            head = (bytes([0xc3 | level << 4, 0, 0, 0, 1]) + vector(1, self.their_id)
                    + vector(1, self.our_id) + (vector(0, self.token) if level == INITIAL else b"")
                    + varint(4 + len(frames) + 16))
        number = self.skip_number(level) if number is None else number
        return self._ours[level].seal(head, number, frames)

    def send(self, frames, level=APPLICATION, number=None):
        self.socket.sendto(self.packet(frames, level, number), self.server)

    def send_hello(self):
        self.send(varint(6, 0) + vector(0, self.hello), INITIAL)
        return self

    def handshake(self):
        """Returns once it is confirmed, or has failed."""
        self.send_hello().wait(lambda: self.is_confirmed or self.error is not None)
        return self

    def write(self, stream, data, end=False):
        for start in range(0, len(data) or 1, 1100):
            piece = data[start:start + 1100]
            is_last = end and start + 1100 >= len(data)
            self.send(varint(0x0e | is_last, stream, self._sent[stream]) + vector(0, piece))
            self._sent[stream] += len(piece)

    def wait(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert self.error is None, f"the server closed with {self.error:#x}"
            assert self.receive(deadline - time.monotonic()), "the server is silent"

    def wait_for_close(self):
        self.wait(lambda: self.error is not None)
        return self.error

    def receive(self, timeout):
        """Handles one datagram. False if none came."""
        if not select.select([self.socket], [], [], max(timeout, 0))[0]:
            return False
        datagram, source = self.socket.recvfrom(65536)
        assert source == self.server
        self.datagram_sizes.append(len(datagram))
        self.was_reset |= datagram[-16:] == self.reset_token
        # A client that had this port before may still be sent packets.
        with contextlib.suppress(InvalidTag):
            while datagram and (datagram[0] < 0x80 or self.our_id in datagram[:6 + ID_SIZE]):
                datagram = b"" if self.was_reset else self._take_packet(datagram)
        return True

    def _take_packet(self, datagram):
        at, level = Reader(datagram[1:]), APPLICATION
        if datagram[0] & 0x80:
            level = datagram[0] >> 4 & 3
            at.take(4), at.vector(1)
            source = at.vector(1)
            if level == RETRY:
                self._take_retry(source, at.rest[:-16])
                return b""
            if not self._has_their_id:
                self.their_id, self._has_their_id = source, True
            if level == INITIAL:
                at.vector()
            size = at.integer()
        else:
            at.take(ID_SIZE)
            size = len(at.rest)
        start = len(datagram) - len(at.rest)
        if level in self._theirs:
            number, frames = self._theirs[level].open(datagram[:start + size], start,
                                                      self._seen.get(level, 0))
            self._seen[level] = max(number, self._seen.get(level, 0))
            wants_ack = self._take_frames(level, Reader(frames))
            if wants_ack and self.acknowledges and level == APPLICATION:
                self.send(varint(2, number, 0, 0, 0))
        return datagram[start + size:]

    def _take_retry(self, source, token):
        self.was_retried, self.their_id, self.token = True, source, token
        self._set_initial_keys()
        if self.follows_retry:
            self.send_hello()

    def _take_frames(self, level, at):
        """Whether they ask for an acknowledgement."""
        kinds, is_ignored = set(), False
        while at.rest.strip(b"\0"):
            kind = at.integer()
            kinds.add(kind)
            if kind == 2:
                at.integer(), at.integer()
                for _ in range(2 * at.integer() + 1):
                    at.integer()
            elif kind == 6:
                self._crypto[level].add(at.integer(), at.vector())
                self._take_messages(level)
            elif 8 <= kind < 16:
                stream, offset = at.integer(), at.integer() if kind & 4 else 0
                data = at.vector() if kind & 2 else at.take(len(at.rest))
                self.furthest_byte = max(self.furthest_byte, offset + len(data))
                if self.ignored_byte:
                    is_ignored |= (stream, offset) <= self.ignored_byte < (stream,
                                                                           offset + len(data))
                    continue
                flow = self.streams[stream]
                flow.add(offset, data)
                flow.size = offset + len(data) if kind & 1 else flow.size
            else:
                self._take_control_frame(kind, at)
        return self.error is None and not is_ignored and kinds - {0, 2}

    def _take_control_frame(self, kind, at):
        if kind in (4, 5):
            stream = at.integer()
            (self.resets if kind == 4 else self.stops)[stream] = at.integer()
            if kind == 4:
                at.integer()
        elif kind == 0x18:
            at.integer(), at.integer()
            self.spare_ids.append(at.vector(1))
            at.take(16)
        elif kind == 0x1a:
            self.challenges.append(self.datagram_sizes[-1])
            response = b"\x1b" + at.take(8)
            if self.answers_challenges:
                self.send(response)
        elif kind == 0x1b:
            at.take(8)
        elif kind in (0x1c, 0x1d):
            self.error, at.rest = at.integer(), b""
        elif kind == 0x1e:
            self.is_confirmed = True
        else:
            for _ in range(SKIPPED[kind]):
                at.integer()

    def _take_messages(self, level):
        while True:
            unread = self._crypto[level].data[self._read[level]:]
            size = 4 + int.from_bytes(unread[1:4], "big")
            if len(unread) < size:
                return
            self._read[level] += size
            self.transcript += unread[:size]
            handler = {2: self._take_server_hello, 4: self._take_ticket, 8: self._take_extensions,
                       20: self._take_finished}.get(unread[0])
            if handler:
                handler(Reader(unread[4:size]))

    @staticmethod
    def _table(data, width):
        at, found = Reader(data), {}
        while at.rest:
            key = at.integer(width)
            found[key] = at.vector(width)
        return found

    def _advance_secret(self, key, level, label):
        self._secret = extract(derive(self._secret, b"derived", b""), key)
        self._ours[level] = Keys(derive(self._secret, b"c " + label, self.transcript))
        self._theirs[level] = Keys(derive(self._secret, b"s " + label, self.transcript))

    def _take_server_hello(self, at):
        at.take(2 + 32 + 1 + 2 + 1)
        extensions = self._table(at.vector(2), 2)
        self.resumed = 41 in extensions
        self._secret = extract(bytes(32), self._psk if self.resumed else bytes(32))
        shared = self._share.exchange(X25519PublicKey.from_public_bytes(extensions[51][4:]))
        self._advance_secret(shared, HANDSHAKE, b"hs traffic")

    def _take_extensions(self, at):
        self.reset_token = self._table(self._table(at.vector(2), 2)[0x39], 0)[2]

    def _take_finished(self, unused):
        self._advance_secret(bytes(32), APPLICATION, b"ap traffic")
        proof = self._finished(self._ours[HANDSHAKE].secret, self.transcript)
        finished = b"\x14" + vector(3, proof)
        self._secret = derive(self._secret, b"res master", self.transcript + finished)
        if self.acknowledges:
            self.send(varint(6, 0) + vector(0, finished), HANDSHAKE)

    def _take_ticket(self, at):
        at.take(8)
        psk = expand(self._secret, b"resumption", context=at.vector(1))
        self.session = (at.vector(2), psk)
