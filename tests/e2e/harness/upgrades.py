"""Traffic that must not notice an upgrade, and a program that a test can replace."""
import hashlib
import os
import threading
import time

from .node import BINARY
from .records import Visitor, serve_handle
from .waiting import wait_until

DOWNLOAD = hashlib.shake_128(b"download").digest(12_000_000)  # more than the sockets can hold


def serve_everything(request):
    """serve_handle, with a download, an event stream and a WebSocket that echoes."""
    if request.path == "/download":
        request.reply(DOWNLOAD, headers={"Cache-Control": "max-age=600"})
    elif request.path == "/events":
        request.head(headers={"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"})
        request.send("9\r\ndata: 1\n\n\r\n")
        request.wait_for_close()
    elif request.path == "/chat":
        request.head(101, {"Connection": "upgrade", "Upgrade": "websocket"})
        while heard := request.reader.read1():
            request.send(heard)
        request.close()
    else:
        serve_handle(request)


class Chat:
    """An open WebSocket."""

    def __init__(self, front):
        self.connection = front.connect()
        self.connection.ask("GET", "/chat", {"Connection": "upgrade", "Upgrade": "websocket"})
        assert self.connection.response().status == 101

    def echoes(self):
        frame = b"\x81\x84\0\0\0\0ping"
        self.connection.send(frame)
        return self.connection.reader.read(len(frame)) == frame

    def close(self):
        self.connection.close()


class Download:
    """A reply of which only the head has been read."""

    def __init__(self, front):
        self.connection = front.connect()
        self.connection.ask("GET", "/download")
        self.response = self.connection.response()

    def ends_whole(self):
        with self.connection:
            return self.response.read() == DOWNLOAD


class Load:
    """Clients that each make a session and resume it at once, again and again, and one that polls
    /ready. On leaving the block, none may have failed."""

    def __init__(self, front, resumes_on=None):
        self.front, self.other = front, resumes_on or front
        self.errors, self.rounds, self._ends = [], 0, False
        self._threads = [threading.Thread(target=self._repeat, args=job) for job in (
            (self._visit, front.lab.tls("1.2")), (self._visit, front.lab.tls("1.3")),
            (self._visit, front.lab.tls("1.2", tickets=False)), (self._check, None))]

    def _visit(self, context):
        visitor = Visitor(self.front, context=context)
        handle = visitor.handle
        assert visitor.resumes_on(self.other) and visitor.handle == handle
        self.rounds += 1

    def _check(self, unused):
        assert self.front.admin("GET", "/ready").status == 200

    def _repeat(self, job, argument):
        while not self._ends:
            try:
                job(argument)
            except Exception as error:
                self.errors.append(error)
            time.sleep(0.002)

    def wait_for_more(self):
        before = self.rounds
        wait_until(lambda: self.rounds >= before + 3 or self.errors, "the clients to go on")

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *unused):
        self._ends = True
        for thread in self._threads:
            thread.join()
        if self.errors:
            raise self.errors[0]


class Program:
    """A path that leads to tlsfarm until something else is installed there."""

    def __init__(self, lab):
        self.path = lab.folder / "tlsfarm"
        self.restore()

    def restore(self):
        self.path.unlink(missing_ok=True)
        self.path.symlink_to(os.path.abspath(BINARY))

    def install_script(self, text):
        self.path.unlink()
        self.path.write_text(text)
        self.path.chmod(0o755)
