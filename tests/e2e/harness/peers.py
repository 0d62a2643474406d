"""The distribution's nginx and HAProxy as plain reverse proxies, to compare with."""
import contextlib
import os
import socket
import subprocess

from .client import Connection
from .waiting import wait_until

NGINX = """
daemon off;
master_process off;
pid {folder}/nginx.pid;
events {{}}
http {{
  access_log off;
  client_body_temp_path {folder}/body;
  proxy_temp_path {folder}/proxy;
  fastcgi_temp_path {folder}/fastcgi;
  scgi_temp_path {folder}/scgi;
  uwsgi_temp_path {folder}/uwsgi;
  server {{
    listen 127.0.0.1:{port};
    listen 127.0.0.1:{tls_port} ssl http2;
    ssl_certificate {pem};
    ssl_certificate_key {pem};
    {locations}
  }}
}}
"""

NGINX_RELAY = """
    location / {{
      proxy_pass http://{origin};
      proxy_http_version 1.1;
      proxy_buffering off;
      proxy_set_header Host $host;
    }}
"""

HAPROXY = """
global
  maxconn 50
  nbthread 1
defaults
  mode http
  timeout connect 30s
  timeout client 30s
  timeout server 30s
listen site
  bind 127.0.0.1:{port}
  bind 127.0.0.1:{tls_port} ssl crt {pem} alpn h2,http/1.1
  option http-server-close
  server origin {origin}
"""


class Peer:
    """Has a proxy's `port`, `plain_port` and `lab`, and so can be asked like one."""

    def __init__(self, lab, command, template, **values):
        self.lab, self.name = lab, command[0]
        self.port, self.plain_port = lab.port(), lab.port()
        folder = lab.folder / f"{self.name}-{self.port}"
        folder.mkdir()
        pem, config = folder / "site.pem", folder / "config"
        with open(lab.identity.cert) as cert, open(lab.identity.key) as key:
            pem.write_text(cert.read() + key.read())
        config.write_text(template.format(folder=folder, port=self.plain_port, tls_port=self.port,
                                          pem=pem, **values))
        self._process = subprocess.Popen(
            [*command, config], env={"PATH": os.environ["PATH"] + ":/usr/sbin"})
        lab.closing(self)
        wait_until(self._listens, f"{self.name} to listen")

    def _listens(self):
        with contextlib.closing(socket.create_connection(("127.0.0.1", self.plain_port))):
            return True

    def connect(self, context, **keywords):
        return self.lab.closing(Connection(self.port, context, **keywords))

    def close(self):
        self._process.kill()
        self._process.wait()


def nginx_serving(lab, locations):
    return Peer(lab, ["nginx", "-e", "stderr", "-c"], NGINX, locations=locations)


def nginx(lab, origin):
    return nginx_serving(lab, NGINX_RELAY.format(origin=origin.address))


def haproxy(lab, origin):
    return Peer(lab, ["haproxy", "-db", "-f"], HAPROXY, origin=origin.address)
