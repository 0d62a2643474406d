"""Clients, purges and writes race on several workers, and nobody sees wrong or outdated bytes."""
import functools
import random
from concurrent.futures import ThreadPoolExecutor

from harness.http1 import chunk

TURNS = 120
POLICIES = ["max-age=600", "max-age=0, stale-while-revalidate=600", "no-cache", "private"]
PATHS = [f"/{policy}/{size}" for policy in range(len(POLICIES)) for size in (50, 300_000)]


@functools.cache
def body_of(path, version, language):
    return random.Random(f"{path} {version} {language}").randbytes(int(path.split("/")[2]))


class Site:
    """`settled` has the oldest version of each path that a new request may still get."""

    def __init__(self):
        self.current, self.settled = dict.fromkeys(PATHS, 0), dict.fromkeys(PATHS, 0)

    def serve(self, request):
        if request.method == "PUT":
            return request.reply(status=204)
        path, language = request.path, request.headers["Language"]
        version = self.current[path]
        headers = {"Cache-Control": POLICIES[int(path[1])], "Vary": "Language", "Version": version,
                   "ETag": f'"{version}{language}"', "Surrogate-Key": path}
        if request.headers.get("If-None-Match") == headers["ETag"]:
            request.reply(status=304, headers=headers)
        elif version % 2 or request.method == "HEAD":
            request.reply(body_of(path, version, language), headers=headers)
        else:
            request.head(200, {**headers, "Transfer-Encoding": "chunked"})
            request.send(chunk(body_of(path, version, language)) + chunk(""))

    def change(self, proxy, chance):
        path = chance.choice(PATHS)
        self.current[path] += 1
        order = chance.choice([{"url": f"http://localhost{path}"}, {"tag": path}, {"all": True},
                               {"prefix": f"http://localhost{path[:3]}"}, None])
        if order:
            assert proxy.admin("POST", "/v1/purge", order).json()["confirmed"]
        else:
            with proxy.connect_plain() as client:
                assert client.request("PUT", path, body="").status == 204
        self.settled[path] = self.current[path]

    def visit(self, proxy, chance):
        path, language = chance.choice(PATHS), chance.choice("ab")
        manner = chance.choice(["whole", "whole", "range", "head", "leave"])
        method, oldest = "HEAD" if manner == "head" else "GET", self.settled[path]
        with proxy.connect_plain() as client:
            client.ask(method, path, {"Language": language,
                                      **({"Range": "bytes=20-"} if manner == "range" else {})})
            if manner == "leave":
                return
            answer = client.response(method)
            version = int(answer.headers["Version"])
            assert version >= oldest, answer
            expected = body_of(path, version, language)[20 if answer.status == 206 else 0:]
            assert manner == "head" or answer.body == expected, answer


def test_races_never_show_wrong_or_purged_bytes(lab):
    site = Site()
    proxy = lab.proxy(lab.origin(site.serve), workers=3,
                      proxy={"cache": {"memory": "2MiB", "path": "objects", "size": "16MiB"}})

    def act(seed):
        chance = random.Random(seed)
        for _ in range(TURNS if seed else TURNS // 4):
            (site.visit if seed else site.change)(proxy, chance)
    with ThreadPoolExecutor(7) as threads:
        list(threads.map(act, range(7)))
    assert proxy.metric("tlsfarm_cache_requests_total", result="hit") > 0
