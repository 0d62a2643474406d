"""An origin, and tlsfarm or a peer in front of it, all on loopback.

    with Rig() as rig:
        server = rig.start("nginx")
        rate = server.per_cpu_second(lambda: loads.wrk(server.url("/hit/1k"), 2, 1024))
"""

import grp
import os
import pwd
import random
import re
import resource
import shutil
import ssl
import subprocess
import tempfile
import urllib.request
from pathlib import Path

from rig.processes import (LOAD_CPUS, SERVER_CPUS, Process, cpu_seconds, free_port,
                           memory_bytes, wait_until)

ROOT = Path(__file__).resolve().parents[3]
TEMPLATES = ROOT / "tests/bench/peers"
TLSFARM = os.environ.get("TLSFARM", str(ROOT / "build/tlsfarm"))
RELEASE = os.environ.get("TLSFARM_RELEASE")
BUILDS = {"tlsfarm": TLSFARM, "release": RELEASE}

# A line for the config of each process of this tree's build.
PROVIDER_SETTING = "openssl_provider: false\n" if os.environ.get("OPENSSL_PROVIDER") == "no" else ""

# The origin serves each under /hit/, /pass/ and /h2/.
OBJECTS = {"1k": 1024, "1m": 1024 * 1024, "page.html": 100 * 1024}

# Makes 1 KiB of a body under /numbered/, after a query of ten digits.
NUMBERED_PADDING = "." * (OBJECTS["1k"] - 10)

KEY_TYPES = {"ecdsa": ["ec", "-pkeyopt", "ec_paramgen_curve:P-256"], "rsa": ["rsa:2048"]}

VARNISH_FLAGS = ("-F -j none -T none -n @DIR@/work -f @DIR@/varnish.vcl -s malloc,256m "
                 "-a @DIR@/varnish.sock,PROXY,mode=666 -p feature=+http2 -p timeout_idle=600 "
                 "-p thread_pools=@WORKERS@ -p thread_pool_min=400")

# Each contestant's templates, and its commands, of which the last listens.
CONTESTANTS = {
    "tlsfarm": ("tlsfarm.yaml", ["@TLSFARM@ proxy -c @DIR@/tlsfarm.yaml"]),
    "release": ("tlsfarm.yaml", ["@RELEASE@ proxy -c @DIR@/tlsfarm.yaml"]),
    "nginx": ("nginx.conf", ["nginx -e stderr -c @DIR@/nginx.conf"]),
    "haproxy": ("haproxy.cfg", ["haproxy -db -f @DIR@/haproxy.cfg"]),
    "h2o": ("h2o.conf", ["h2o -c @DIR@/h2o.conf"]),
    "trafficserver": ("trafficserver/*", ["traffic_server --run-root=@DIR@/runroot.yaml"]),
    "varnish": ("varnish.vcl hitch.conf",
                [f"varnishd {VARNISH_FLAGS}", "hitch --config=@DIR@/hitch.conf"]),
}

HTTP3_CONTESTANTS = {
    "tlsfarm-http3": ("tlsfarm-http3.yaml", ["@TLSFARM@ proxy -c @DIR@/tlsfarm-http3.yaml"]),
    "caddy": ("Caddyfile", ["env XDG_CONFIG_HOME=@DIR@ XDG_DATA_HOME=@DIR@ "
                            "caddy run --config @DIR@/Caddyfile"]),
}


def fill(template, values):
    """A value may have names in it too."""
    return re.sub(r"@([A-Z0-9_]+)@", lambda name: fill(str(values[name[1]]), values), template)


def make_page(size):
    """Markup and words, which gzip shrinks to about a quarter, as it does real pages."""
    chance = random.Random(1)
    words = ["".join(chance.choices("etaoinshrdlucmfw", k=chance.randint(2, 9)))
             for _ in range(2000)]
    weights = [1 / rank for rank in range(1, len(words) + 1)]
    page = ""
    while len(page) < size:
        link, *text = chance.choices(words, weights, k=13)
        page += (f'<li class="item"><a href="/articles/{link}">{link}</a>'
                 f'<p class="summary">{" ".join(text)}</p></li>\n')
    return page[:size].encode()


def get(url):
    """The body, or None on any failure. Certificates here are self-signed."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}),
                                         urllib.request.HTTPSHandler(context=context))
    try:
        request = urllib.request.Request(url, headers={"Host": "localhost"})
        with opener.open(request, timeout=10) as reply:
            return reply.read()
    except OSError:
        return None


class Server:
    """The processes that count as one contestant, and the ports that they serve."""

    def __init__(self, processes, ports, admins=()):
        self.processes, self.ports, self.admins = processes, ports, admins

    def url(self, path):
        return f"https://127.0.0.1:{self.ports[0]}{path}"

    def cpu_seconds(self):
        return sum(cpu_seconds(process.pid) for process in self.processes)

    def memory_bytes(self):
        return sum(memory_bytes(process.pid) for process in self.processes)

    def per_cpu_second(self, load):
        """Calls `load`, which returns how many operations it made."""
        before = self.cpu_seconds()
        operations = load()
        for process in self.processes:
            process.check_alive()
        return operations / (self.cpu_seconds() - before)

    def stop(self):
        for process in reversed(self.processes):
            process.stop()


class Rig:
    """A scratch folder and a running origin. Leaving it stops whatever it started."""

    def __init__(self):
        os.environ["PATH"] += ":/usr/sbin"
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65536), most_files))
        self.folder = Path(tempfile.mkdtemp(prefix="tlsfarm-bench-"))
        self.memory_folder = Path(tempfile.mkdtemp(prefix="tlsfarm-bench-", dir="/dev/shm"))
        self.files = self.folder / "files"
        self.origin_port, self.h2_origin_port = free_port(), free_port()
        self.processes = []

    def __enter__(self):
        try:
            self.files.mkdir()
            for name, size in OBJECTS.items():
                make = make_page if name.endswith(".html") else os.urandom
                (self.files / name).write_bytes(make(size))
            values = self.configure("origin.conf", PORT=self.origin_port, PADDING=NUMBERED_PADDING)
            command = ["nginx", "-e", "stderr", "-c", values["DIR"] / "origin.conf"]
            self.run(command, LOAD_CPUS).wait_for_port(self.origin_port)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for process in reversed(self.processes):
            process.stop()
        shutil.rmtree(self.folder)
        shutil.rmtree(self.memory_folder)

    def run(self, command, cpus=SERVER_CPUS):
        process = Process(command, self.folder / f"{len(self.processes)}.log", cpus)
        self.processes.append(process)
        return process

    def origin_requests(self):
        """How many it has served, this question included."""
        return int(get(f"http://127.0.0.1:{self.origin_port}/status").split(b"\n")[2].split()[2])

    def certificate(self, key_type="ecdsa"):
        """The files of a certificate for localhost: CERT, KEY, and both in PEM."""
        files = {part: self.folder / f"{key_type}.{part}" for part in ("CERT", "KEY", "PEM")}
        if not files["PEM"].exists():
            subprocess.run(["openssl", "req", "-x509", "-nodes", "-newkey", *KEY_TYPES[key_type],
                            "-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost",
                            "-keyout", files["KEY"], "-out", files["CERT"]],
                           check=True, capture_output=True)
            files["PEM"].write_bytes(files["CERT"].read_bytes() + files["KEY"].read_bytes())
        return files

    def configure(self, patterns, extra="", **values):
        """Fills templates into a new folder, with `extra` after each. Returns the values used."""
        values.setdefault("SITE", "")
        values.setdefault("CACHE_DIR", "@DIR@")
        values.update(DIR=Path(tempfile.mkdtemp(dir=self.folder)), FILES=self.files,
                      ORIGIN_PORT=self.origin_port, TLSFARM=TLSFARM, RELEASE=RELEASE,
                      H2_PORT=self.h2_origin_port, USER=pwd.getpwuid(os.getuid()).pw_name,
                      GROUP=grp.getgrgid(os.getgid()).gr_name)
        for pattern in patterns.split():
            for template in TEMPLATES.glob(pattern):
                text = fill(template.read_text() + extra, values)
                (values["DIR"] / template.name).write_text(text)
        return values

    def start(self, name, workers=1, key_type="ecdsa", cpus=SERVER_CPUS, extra="", wrapper=(),
              site=None, cache_in_memory=False):
        """Starts a contestant and warms its cache. `extra` is added to its config, and `wrapper`,
        such as a profiler, goes before its commands. `site` maps contestants to a line for their
        site. With `cache_in_memory`, a peer that caches in files has them on a tmpfs."""
        patterns, commands = (CONTESTANTS | HTTP3_CONTESTANTS)[name]
        port = free_port()
        extra += PROVIDER_SETTING if name.startswith("tlsfarm") else ""
        cache_dir = tempfile.mkdtemp(dir=self.memory_folder) if cache_in_memory else "@DIR@"
        values = self.configure(patterns, extra, PORT=port, WORKERS=workers,
                                SITE=(site or {}).get(name, ""), CACHE_DIR=cache_dir,
                                **self.certificate(key_type))
        server = Server([], [port])
        for command in commands:
            words = [fill(word, values) for word in command.split()]
            server.processes.append(self.run([*wrapper, *words], cpus))
            for path in re.findall(r"@DIR@/\w+\.sock", command):
                wait_until(Path(fill(path, values)).exists, f"{name}'s socket")
        server.processes[-1].wait_for_port(port)
        for file in OBJECTS:
            expected = (self.files / file).read_bytes()
            wait_until(lambda: get(server.url(f"/hit/{file}")) == expected, f"{name} to serve")
        for process in server.processes:
            process.pin_again()
        return server

    def start_farm(self, proxies=2, repositories=2, wrapper=(), build="tlsfarm", settings="",
                   site=None):
        """Starts a unicast farm, all on the servers' CPU, as one contestant. `settings` are more
        keys for the `farm` section; `site` is as for start()."""
        program = BUILDS[build]
        key = Path(tempfile.mkdtemp(dir=self.folder)) / "farm.key"
        subprocess.run([program, "keygen", key], check=True, capture_output=True)
        members = [f"127.0.0.1:{free_port()}" for _ in range(repositories + proxies)]
        admins = [f"127.0.0.1:{free_port()}" for _ in members]
        farm = Server([], [], admins)
        for i, member in enumerate(members):
            shared = (f"name: node-{i}\nadmin: {{listen: '{admins[i]}'}}\n"
                      f"farm: {{key_file: {key}, listen: '{member}', join: {members}, "
                      f"{settings}}}\n")
            if i < repositories:
                config = key.with_name(f"node-{i}.yaml")
                config.write_text(shared + (PROVIDER_SETTING if build == "tlsfarm" else ""))
                farm.processes.append(self.run([*wrapper, program, "repository", "-c", config]))
            else:
                proxy = self.start(build, extra=shared, wrapper=wrapper, site=site)
                farm.processes += proxy.processes
                farm.ports += proxy.ports

        def has_met_all(admin):
            status = get(f"http://{admin}/ready") and get(f"http://{admin}/v1/status")
            return status and status.count(b'"alive"') >= len(members)
        wait_until(lambda: all(map(has_met_all, admins)), "the farm to form")
        return farm
