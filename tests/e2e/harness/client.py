"""An HTTP/1 client over Python's ssl, which shows sessions and sends exactly what it is given."""
import socket
import ssl

from .http1 import Response, as_bytes, as_headers, encode_head
from .waiting import PATIENCE


def tls_context(ca, version=None, identity=None, alpn=None, tickets=True):
    """`version` is "1.2" or "1.3". A session resumes only with the context that made it."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(ca)
    context.set_ecdh_curve("prime256v1")
    context.options &= ~getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)
    if version:
        wanted = ssl.TLSVersion["TLSv" + version.replace(".", "_")]
        context.minimum_version = context.maximum_version = wanted
    if identity:
        context.load_cert_chain(identity.cert, identity.key)
    if alpn:
        context.set_alpn_protocols(alpn)
    if not tickets:
        context.options |= ssl.OP_NO_TICKET
    return context


class Connection:
    """`where` is a loopback port, a (host, port) pair or a connected socket."""

    def __init__(self, where, context=None, host="localhost", session=None, preamble=b""):
        self.host = host
        if not isinstance(where, socket.socket):
            where = socket.create_connection(
                ("127.0.0.1", where) if isinstance(where, int) else where, PATIENCE)
            where.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if preamble:
            where.sendall(as_bytes(preamble))
        if context:
            where = context.wrap_socket(where, server_hostname=host, session=session)
        self.socket = where
        self.reader = where.makefile("rb")

    @property
    def session(self):
        """In TLS 1.3, read a response first: the ticket comes after the handshake."""
        return self.socket.session

    @property
    def resumed(self):
        return self.socket.session_reused

    def send(self, data):
        self.socket.sendall(as_bytes(data))

    def ask(self, method, target, headers=None, body=None):
        """Sends a request, adding Host and Content-Length where `headers` has none."""
        headers = as_headers(headers)
        if "Host" not in headers:
            headers.insert(0, ("Host", self.host))
        framed = "Content-Length" in headers or "Transfer-Encoding" in headers
        if body is not None and not framed:
            headers.append(("Content-Length", len(as_bytes(body))))
        self.send(encode_head(f"{method} {target} HTTP/1.1", headers) + as_bytes(body or b""))

    def response(self, method="GET"):
        """The next head, interim ones too. Its body is read when asked for."""
        return Response(self.reader, method)

    def request(self, method, target, headers=None, body=None):
        self.ask(method, target, headers, body)
        response = self.response(method)
        response.read()
        return response

    def get(self, target="/", headers=None):
        return self.request("GET", target, headers)

    def is_closed(self):
        """Waits for the next byte, and tells whether the end came instead."""
        try:
            return self.reader.read(1) == b""
        except (ConnectionError, ssl.SSLError):
            return True

    def close(self):
        """Closes TCP with no close_notify, as browsers do."""
        self.reader.close()
        self.socket.close()

    def __enter__(self):
        return self

    def __exit__(self, *unused):
        self.close()
