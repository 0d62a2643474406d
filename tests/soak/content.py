"""The soak's site: every byte follows from a name, so that any client can check any reply."""
import collections
import hashlib
import random
import re
import time

from harness.http1 import chunk

OBJECTS = 3000
GROUPS = 50  # an object's group is both its folder and its purge tag
COLOURS = ("red", "green")
SLICED = (203, 310, 417)  # the largest objects, of which clients mostly ask for parts
LOGIN, PASSWORD = "staff", "secret"
LONGEST_RANGE = 3 << 19  # it can touch three slices
NOISE = random.Random(0).randbytes(8 << 20)
TEXT = NOISE.translate(bytes(b"etaoin s"[byte % 8] for byte in range(256)))


def bytes_of(name, size, source=NOISE):
    digest = hashlib.sha256(name.encode()).digest()
    start = int.from_bytes(digest[:4], "big") % (len(source) - size)
    return (digest + source[start:start + size])[:size]


def pick_size(chance):
    """Mostly small, and now and then several arenas long."""
    return chance.randrange(*chance.choices(
        [(2, 4 << 10), (4 << 10, 64 << 10), (64 << 10, 600 << 10), (1 << 20, 3 << 20)],
        [70, 23, 6, 1])[0])


class Object:
    """A cacheable URL. `version` goes up just before each purge."""

    def __init__(self, number):
        chance = random.Random(number)
        self.number, self.group, self.version = number, number % GROUPS, 1
        self.path = f"/object/{self.group}/{number}"
        self.size = pick_size(chance)
        self.varies, self.is_chunked, self.is_slow, self.has_twins = (
            chance.random() < 0.15 for _ in range(4))
        self.is_flaky = chance.random() < 0.02
        self.cache_control = chance.choices(
            ["max-age=3600", "max-age=2", "max-age=1, stale-while-revalidate=60", "no-cache"],
            [7, 1, 1, 1])[0]
        if self.has_twins:
            self.size = 20_000
        self.is_text = chance.random() < 0.3
        self.is_sliced = number in SLICED
        if self.is_sliced:
            self.size = chance.randrange(9 << 19, 6 << 20)
            self.is_chunked = self.is_flaky = self.has_twins = False
            self.cache_control = "max-age=10"

    def body(self, version, colour):
        """Twins have equal bodies under different names, which the store keeps once."""
        name = f"twin {self.number % 20}" if self.has_twins else self.path
        return bytes_of(f"{name} {version} {colour if self.varies else ''}", self.size,
                        TEXT if self.is_text else NOISE)

    def tag(self, version, colour):
        return f'"{version}-{colour if self.varies else "any"}"'


def private_body(path, user):
    """`path` is /private/NUMBER."""
    return bytes_of(f"{path} {user}", pick_size(random.Random(path)))


def is_public(path):
    """`path` is /guarded/NUMBER. The others are personal, though they have a lifetime."""
    return int(path.rsplit("/", 1)[1]) % 2 == 0


def guarded_body(path, user):
    return bytes_of(f"{path} {'' if is_public(path) else user}", 5000)


def embedded_paths(objects, page):
    return [objects[page * 7].path, f"/private/{page}", f"/guarded/{page % 40}"]


def page_body(objects, page):
    return "".join(f'<img src="{path}">' for path in embedded_paths(objects, page)).encode()


class Site:
    """The origin's handler. With `spoils`, it gets the bytes of every other object wrong."""

    def __init__(self, seed, spoils):
        self.objects = [Object(number) for number in range(OBJECTS)]
        self._chance, self._spoils = random.Random(seed), spoils

    def __call__(self, request):
        getattr(self, "_serve_" + request.path.split("/")[1])(request)

    def open_origin(self, net):
        origin = net.origin(self)
        origin.requests = collections.deque(maxlen=0)
        return origin

    def _serve_object(self, request):
        wanted = self.objects[int(request.path.rsplit("/", 1)[1])]
        version, colour = wanted.version, request.headers.get("Colour")
        if wanted.is_slow:
            time.sleep(self._chance.random() / 10)  # so that purges overtake fetches
        headers = {"Cache-Control": wanted.cache_control, "ETag": wanted.tag(version, colour),
                   "Surrogate-Key": f"group-{wanted.group}",
                   "Content-Type": "text/plain" if wanted.is_text else "image/png",
                   **({"Vary": "Colour"} if wanted.varies else {})}
        if request.headers.get("If-None-Match") == headers["ETag"]:
            return request.reply(status=304, headers=headers)
        body, status = wanted.body(version, colour), 200
        if self._spoils and wanted.number % 2:
            body = body.swapcase()
        if asked := re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers.get("Range", "")):
            first, last = int(asked[1]), min(int(asked[2] or len(body)), len(body) - 1)
            headers["Content-Range"] = f"bytes {first}-{last}/{len(body)}"
            body, status = body[first:last + 1], 206
        if wanted.is_chunked:
            headers["Transfer-Encoding"] = "chunked"
            body = b"".join(chunk(body[at:at + 30_000]) for at in range(0, len(body), 30_000))
            body += chunk(b"")
        else:
            headers["Content-Length"] = len(body)
        request.head(status, headers)
        if wanted.is_flaky and self._chance.random() < 0.5:
            body = body[:self._chance.randrange(max(len(body) - 5, 1))]
            request.close(reset=self._chance.random() < 0.5)
        request.send(body)

    def _serve_private(self, request):
        request.reply(private_body(request.path, request.headers.get("Cookie")),
                      headers={"Cache-Control": "private"})

    def _serve_verify(self, request):
        user = request.headers.get("X-Key")
        request.reply(status=200 if user else 403, headers={"X-User": user} if user else {})

    def _serve_guarded(self, request):
        lifetime = "max-age=1, stale-while-revalidate=60, stale-if-error=60"
        request.reply(guarded_body(request.path, request.headers.get("X-User")),
                      headers={"Cache-Control": lifetime + ", public" * is_public(request.path)})

    def _serve_limited(self, request):
        request.reply(headers={"Cache-Control": "max-age=3600"})

    _serve_denied = _serve_limited

    def _serve_page(self, request):
        request.reply(page_body(self.objects, int(request.path.rsplit("/", 1)[1])),
                      headers={"Content-Type": "text/html", "Cache-Control": "no-store"})

    def _serve_upload(self, request):
        request.reply(hashlib.sha256(request.body).hexdigest())

    def _serve_session(self, request):
        request.reply(request.headers["Tlsfarm-Session"], headers={"Cache-Control": "no-store"})

    def _serve_tunnel(self, request):
        request.head(101, {"Connection": "Upgrade", "Upgrade": "websocket"})
        request.close()
        while piece := request.reader.read1():
            request.send(piece)
