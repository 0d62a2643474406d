"""Proxies that share their caches."""
import itertools

from .caching import Pages
from .lab import merged
from .waiting import wait_until

PROBE = "X-Probe"
_numbers = itertools.count()


class ProbedPages(Pages):
    """Answers a probe with an error, which leaves nothing behind in any cache or count."""

    def _handle(self, request):
        if PROBE in request.headers:
            self.origin.requests.remove(request)
            request.reply(status=500)
        else:
            super()._handle(request)


def start_peer(lab, origin, farm=None, proxy=None, **keywords):
    return lab.proxy(origin, farm=farm or lab.farm(),
                     proxy=merged({"cache": {"peers": True}}, proxy or {}), **keywords)


def wait_for_peers(*proxies):
    wait_until(lambda: all(one.metric("tlsfarm_cache_peers") == len(proxies) - 1
                           for one in proxies), "the proxies to be each other's peers")


def asked(proxy, result):
    return proxy.metric("tlsfarm_cache_peer_requests_total", result=result)


def path_owned_by(owner, asker, prefix="/", headers=None, **keywords):
    """A new path, for which a miss at `asker` goes to `owner`."""
    def fetches():
        return owner.metric("tlsfarm_cache_peer_answers_total", result="fetched")
    before = fetches()
    for _ in range(200):
        path = f"{prefix}{next(_numbers)}"
        asker.get(path, {PROBE: 1, **(headers or {})}, **keywords)
        if fetches() > before:
            return path
    raise AssertionError(f"{asker.name} never asks {owner.name}")
