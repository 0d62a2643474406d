"""TLS clients that keep a session from one visit to the next: Python's ssl, OpenSSL and GnuTLS."""
import os
import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from .waiting import PATIENCE


def tell_identity(request):
    """An origin's handler that answers with what the proxy said about the client."""
    request.reply(f"handle={request.headers['Tlsfarm-Session']} "
                  f"certificate={request.headers.get('Client-Cert', '')}\n")


def request_for(host):
    return f"GET / HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n"


@dataclass
class Visit:
    resumed: bool
    handle: str
    certificate: str
    session: object = None

    @classmethod
    def of(cls, resumed, text, session=None):
        told = re.search(r"handle=(\S+) certificate=(\S*)", text)
        assert told, text
        return cls(resumed, *told.groups(), session)


def visit(proxy, context, after=None, host="localhost"):
    """One request by Python's ssl to a tell_identity origin, offering the session of the visit
    `after`. With `host` None it sends no name."""
    with proxy.connect(context, host=host, session=after and after.session) as connection:
        response = connection.get(headers={"Host": host or "localhost"})
        assert response.status == 200
        return Visit.of(connection.resumed, response.text, connection.session)


def s_client(proxy, *arguments, host="localhost", text=None):
    """All that `openssl s_client` prints for one request."""
    done = subprocess.run(
        ["openssl", "s_client", "-connect", proxy.address, "-servername", host, "-ign_eof",
         "-CAfile", proxy.lab.ca.cert, "-verify_return_error", *map(str, arguments)],
        input=request_for(host) if text is None else text, stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT, text=True, errors="replace", timeout=PATIENCE)
    return done.stdout


def s_client_visit(proxy, *arguments, after=None, host="localhost"):
    descriptor, saved = tempfile.mkstemp(".session", dir=proxy.lab.folder)
    os.close(descriptor)
    offer = ["-sess_in", after.session] if after else []
    said = s_client(proxy, *arguments, *offer, "-sess_out", saved, host=host)
    # TLS 1.2 keeps its session, and s_client saves only new ones.
    return Visit.of("\nReused, " in said, said,
                    saved if Path(saved).stat().st_size or not after else after.session)


def gnutls_cli(lab, port, *arguments, host="localhost"):
    """All that `gnutls-cli` prints for one request."""
    done = subprocess.run(
        ["gnutls-cli", "127.0.0.1", "-p", str(port), f"--sni-hostname={host}",
         f"--verify-hostname={host}", f"--x509cafile={lab.ca.cert}", *map(str, arguments)],
        input=request_for(host), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
        errors="replace", timeout=PATIENCE)
    return done.stdout
