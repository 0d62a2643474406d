"""A TCP relay on loopback, which stands for a floating address or for distance."""
import contextlib
import queue
import socket
import threading
import time


class Relay:
    """Each new connection goes to the port that `target` is then; open ones stay where they are.
    Replies take `delay_s` longer, however many are on their way."""

    def __init__(self, lab, target, delay_s=0):
        self.target, self.delay_s, self.port = target, delay_s, lab.port()
        self._listener = socket.create_server(("127.0.0.1", self.port))
        self._sockets = [self._listener]
        lab.closing(self)
        self._spawn(self._accept)

    @staticmethod
    def _spawn(work, *arguments):
        def until_closed():
            with contextlib.suppress(OSError):
                work(*arguments)
        threading.Thread(target=until_closed, daemon=True).start()

    def _accept(self):
        while True:
            near = self._listener.accept()[0]
            try:
                far = socket.create_connection(("127.0.0.1", self.target))
            except OSError:
                near.close()
                continue
            self._sockets += [near, far]
            for source, sink in (near, far), (far, near):
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                line = queue.SimpleQueue()
                self._spawn(self._read, source, line, source is far)
                self._spawn(self._write, line, sink)

    def _read(self, source, line, is_delayed):
        try:
            while data := source.recv(1 << 16):
                line.put((time.monotonic() + self.delay_s * is_delayed, data))
        finally:
            line.put(None)

    @staticmethod
    def _write(line, sink):
        for due, data in iter(line.get, None):
            time.sleep(max(due - time.monotonic(), 0))
            sink.sendall(data)
        sink.shutdown(socket.SHUT_RDWR)

    def close(self):
        for one in self._sockets:
            with contextlib.suppress(OSError):
                one.shutdown(socket.SHUT_RDWR)
            one.close()
