"""Opens the farm's datagrams as docs/internals/protocol.md describes them, with none of
tlsfarm's code."""
import collections
import hmac

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

HEADER_SIZE = 29
KINDS = {2: "data", 3: "ack", 4: "nack", 5: "heartbeat", 6: "hello", 7: "roster", 8: "note",
         9: "farewell", 10: "broadcast"}

Opened = collections.namedtuple("Opened", "kind body")


def read_key(path):
    return bytes.fromhex(path.read_text().split()[0])


def derive(key, purpose, salt=None, size=32):
    return HKDF(SHA256(), size, salt, purpose).derive(key)


def key_id(key):
    return derive(key, b"tlsfarm key id", size=4)


def open_datagram(key, datagram):
    header = datagram[:HEADER_SIZE]
    version, sealed, hedge = header[0], datagram[HEADER_SIZE:], bytes(4)
    assert version in (1, 2) and header[1:5] == key_id(key)
    if version == 2:
        sealed, hedge = sealed[:-4], sealed[-4:]
    derived = derive(key, b"tlsfarm datagram %d" % version, header[5:21], size=64)
    body = AESGCM(derived[:32]).decrypt(hedge + header[21:], sealed, header)
    assert version == 1 or hedge == hmac.digest(derived[32:], header + body, "sha256")[:4]
    addressed = body[0] >> 3 == 1
    return Opened(KINDS[body[9 if addressed else 0] >> 3], body)
