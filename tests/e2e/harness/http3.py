"""Runs ngtcp2's gtlsclient.

    proxy = http3_proxy(lab, origin)
    fetched = gtlsclient(proxy.port, "/a", "/b", options=["--tx-loss=0.05"])
    assert fetched.bodies["a"] == b"..."
"""
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from .waiting import PATIENCE


def http3_proxy(lab, origin=None, listener=None, **keywords):
    """As lab.proxy, with HTTP/3 on its TLS listener, which `listener` changes."""
    proxy = lab.proxy(origin, start=False, **keywords)
    proxy.config["proxy"]["listen"][0].update({"http3": True, **(listener or {})})
    return proxy.start()


@dataclass
class Fetched:
    """The client exits with 0 even if it fails, so judge it by these."""

    bodies: dict  # by the last segment of each path
    trace: str  # empty unless it was asked for


def gtlsclient(port, *paths, host="localhost", address="127.0.0.1", body=None, options=(),
               trace=False):
    """Asks for all the paths on one connection; with `body`, by POST."""
    with tempfile.TemporaryDirectory() as folder:
        downloads, upload = Path(folder, "downloads"), Path(folder, "upload")
        downloads.mkdir()
        command = ["gtlsclient", "--exit-on-all-streams-close", f"--download={downloads}",
                   f"--sni={host}", f"--handshake-timeout={PATIENCE}s", *map(str, options),
                   *(["--no-quic-dump", "--no-http-dump"] if trace else ["--quiet"])]
        if body is not None:
            upload.write_bytes(body)
            command += ["--http-method=POST", f"--data={upload}"]
        command += [address, str(port), *(f"https://{host}:{port}{path}" for path in paths)]
        done = subprocess.run(command, capture_output=True, timeout=2 * PATIENCE)
        return Fetched({one.name: one.read_bytes() for one in downloads.iterdir()},
                       done.stderr.decode(errors="replace"))
