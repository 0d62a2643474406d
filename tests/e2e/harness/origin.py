"""A real origin server whose every byte a test can script."""
import contextlib
import socket
import struct
import threading
import traceback

from .http1 import Message, as_bytes, as_headers, encode_head


class Request(Message):
    """What a handler is given. It answers with reply(), or with head() and send()."""

    def __init__(self, reader, connection, number):
        super().__init__(reader)
        self.method, self.target, self.version = self.first_line.split(" ")
        self.path = self.target.split("?")[0]
        self.socket, self.reader = connection, reader
        self.connection_number = number
        self.closing = False

    def send(self, data):
        self.socket.sendall(as_bytes(data))

    def head(self, status=200, headers=None):
        self.send(encode_head(f"HTTP/1.1 {status} Status", as_headers(headers)))

    def reply(self, body=b"", status=200, headers=None):
        """Reads the request's body, then sends a whole response."""
        self.read()
        body, headers = as_bytes(body), as_headers(headers)
        if status not in (204, 304) and "Content-Length" not in headers:
            headers.append(("Content-Length", len(body)))
        self.send(encode_head(f"HTTP/1.1 {status} Status", headers)
                  + (b"" if self.method == "HEAD" else body))

    def close(self, reset=False):
        """Ends the connection once the handler returns."""
        self.closing = True
        if reset:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    def wait_for_close(self):
        """Returns when the proxy has closed this connection."""
        self.closing = True
        with contextlib.suppress(OSError):
            while self.reader.read1():
                pass

    def __repr__(self):
        return f"<{self.first_line} {self.headers}>"


def say_hello(request):
    request.reply("hello")


class Origin:
    """Calls `handler` with each Request, on a thread for each connection. `requests` has them all.

    `where` is a loopback port, a (host, port) pair, a unix socket's path or a listening socket.
    With `raw`, the handler is given each connected socket instead.
    """

    def __init__(self, where, handler=say_hello, tls=None, raw=False):
        self.handler, self._tls, self._raw = handler, tls, raw
        self.requests, self.errors = [], []
        self.connection_count = 0
        self.open_connections = set()
        if isinstance(where, int):
            where = ("127.0.0.1", where)
        if not isinstance(where, socket.socket):
            family = (socket.AF_UNIX if isinstance(where, str)
                      else socket.AF_INET6 if ":" in where[0] else socket.AF_INET)
            where = socket.create_server(where, family=family, backlog=1024)
        self._listener = where
        name = where.getsockname()
        if isinstance(name, str):
            self.url = f"unix:{name}"
        else:
            self.port = name[1]
            self.address = f"[{name[0]}]:{name[1]}" if ":" in name[0] else f"{name[0]}:{name[1]}"
            self.url = f"{'tcp' if raw else 'https' if tls else 'http'}://{self.address}"
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def count(self, path):
        return sum(request.path == path for request in self.requests)

    def _accept(self):
        with contextlib.suppress(OSError), self._listener:
            while True:
                connection, _ = self._listener.accept()
                if connection.family != socket.AF_UNIX:
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                if self._tls:
                    connection = self._tls.wrap_socket(
                        connection, server_side=True, do_handshake_on_connect=False)
                self.connection_count += 1
                self.open_connections.add(connection)
                threading.Thread(target=self._serve, args=(connection, self.connection_count),
                                 daemon=True).start()

    def _converse(self, connection, number):
        with connection.makefile("rb") as reader:
            while True:
                request = Request(reader, connection, number)
                self.requests.append(request)
                self.handler(request)
                if request.closing:
                    return
                request.read()

    def _serve(self, connection, number):
        try:
            if self._raw:
                self.handler(connection)
            else:
                self._converse(connection, number)
        except OSError:
            pass  # the proxy may hang up at any point
        except Exception:
            self.errors.append(traceback.format_exc())
        finally:
            connection.close()
            self.open_connections.discard(connection)

    def stop(self):
        """Refuses new connections and ends the open ones."""
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._acceptor.join()
        for connection in list(self.open_connections):
            with contextlib.suppress(OSError):
                socket.socket.shutdown(connection, socket.SHUT_RDWR)
