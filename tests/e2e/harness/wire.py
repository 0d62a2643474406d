"""Opens the farm's datagrams as docs/protocol.md describes them, with none of tlsfarm's code."""
import collections

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

HEADER_SIZE = 29
KINDS = {2: "data", 3: "ack", 4: "nack", 5: "heartbeat", 6: "hello", 7: "roster", 8: "note",
         9: "farewell"}

Opened = collections.namedtuple("Opened", "kind body")


def read_key(path):
    return bytes.fromhex(path.read_text().split()[0])


def derive(key, purpose, salt=None, size=32):
    return HKDF(SHA256(), size, salt, purpose).derive(key)


def key_id(key):
    return derive(key, b"tlsfarm key id", size=4)


def open_datagram(key, datagram):
    header = datagram[:HEADER_SIZE]
    assert header[:5] == b"\x01" + key_id(key)
    cipher = AESGCM(derive(key, b"tlsfarm datagram 1", header[5:21]))
    body = cipher.decrypt(bytes(4) + header[21:], datagram[HEADER_SIZE:], header)
    addressed = body[0] >> 3 == 1
    return Opened(KINDS[body[9 if addressed else 0] >> 3], body)
