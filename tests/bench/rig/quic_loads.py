"""HTTP/3 load from gtlsclient, pinned to the load's CPU. That client exits 0 whatever happens, so
the bodies that it saves are counted."""

import contextlib
import os
import subprocess
import tempfile
from pathlib import Path
from urllib.parse import urlsplit

from rig.processes import LOAD_CPUS, Failed, pinned, wait_until

CHOICES = ["--groups=-GROUP-ALL:+GROUP-X25519",
           "--ciphers=NORMAL:-VERS-ALL:+VERS-TLS1.3:-CIPHER-ALL:+AES-128-GCM"]


@contextlib.contextmanager
def _clients(folders, url, *flags):
    """One for each folder, into which it saves."""
    parts = urlsplit(url)
    with contextlib.ExitStack() as stack:
        clients = []
        for folder in folders:
            command = ["gtlsclient", "-q", *CHOICES, *flags, f"--download={folder}",
                       parts.hostname, parts.port, f"https://localhost{parts.path}"]
            clients.append(stack.enter_context(subprocess.Popen(
                pinned(command, LOAD_CPUS), stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL)))
            stack.callback(clients[-1].kill)
        yield clients


def gtlsclient(scratch, url, body_bytes, connections, requests):
    """Makes `requests` on each connection, as many at once as the server allows. Returns the number
    of replies. Every body is saved to one pipe."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        pipe = Path(folder, url.rpartition("/")[2])
        os.mkfifo(pipe)
        holder = os.open(pipe, os.O_RDWR)  # so that the counter sees no end between two bodies
        with pipe.open("rb") as source:
            counter = subprocess.Popen(pinned(["wc", "-c"], LOAD_CPUS), stdin=source,
                                       stdout=subprocess.PIPE)
        try:
            with _clients([folder] * connections, url, f"-n{requests}", "--timeout=5s",
                          "--exit-on-all-streams-close") as clients:
                for client in clients:
                    client.wait(600)
        finally:
            os.close(holder)
            received_bytes = int(counter.communicate()[0])
    replies = connections * requests
    if received_bytes != replies * body_bytes:
        raise Failed(f"gtlsclient: {received_bytes} bytes for {replies} requests")
    return replies


@contextlib.contextmanager
def idle_connections(scratch, url, body_bytes, count):
    """Holds connections that have each made one request."""
    with tempfile.TemporaryDirectory(dir=scratch) as top:
        folders = [Path(tempfile.mkdtemp(dir=top)) for _ in range(count)]
        bodies = [folder / url.rpartition("/")[2] for folder in folders]
        with _clients(folders, url, "--timeout=120s") as clients:
            wait_until(lambda: all(body.exists() and body.stat().st_size == body_bytes
                                   for body in bodies), "every reply")
            yield
            if any(client.poll() is not None for client in clients):
                raise Failed("the server closed idle connections")
