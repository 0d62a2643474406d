"""A proxy in front of an origin whose pages a test sets one by one."""
import threading

from .waiting import PATIENCE, wait_until

FRESH = {"Cache-Control": "max-age=600"}
HIT = "tlsfarm; hit"


def stale(directives="", **headers):
    """Headers of a response that is 40 s past its lifetime on arrival, so no test need sleep."""
    return {"Cache-Control": f"max-age=60, {directives}", "Age": 100, **headers}


def outcome(response):
    """Cache-Status without the cache's name."""
    return response.headers["Cache-Status"].removeprefix("tlsfarm; ")


class Gate(threading.Event):
    """Holds an origin's handler until the test calls set()."""

    def hold(self):
        assert self.wait(PATIENCE)


class Pages:
    """`handlers` maps a path to its handler. Any other path is fresh and numbers its versions."""

    def __init__(self, lab):
        self.handlers = {}
        self.origin = lab.origin(self._handle)

    def _handle(self, request):
        if request.path in self.handlers:
            self.handlers[request.path](request)
        else:
            request.reply(f"version {self.count(request.path)}", headers=FRESH)

    def on(self, path):
        """A decorator for the handler of a path."""
        return lambda handler: self.handlers.update({path: handler})

    def serve(self, path, body="body", headers=FRESH, status=200):
        self.handlers[path] = lambda request: request.reply(body, status, headers)

    def count(self, path):
        return self.origin.count(path)

    def last(self, path):
        return [request for request in self.origin.requests if request.path == path][-1]

    def wait_for(self, path, count=1):
        wait_until(lambda: self.count(path) >= count, f"request {count} for {path}")


def ask(proxy, path, headers=None):
    """A new connection on which a GET has been sent."""
    connection = proxy.connect()
    connection.ask("GET", path, headers)
    return connection


def wait_for_followers(proxy, count):
    wait_until(lambda: proxy.metric("tlsfarm_cache_following_requests") == count,
               f"{count} requests to follow a fetch")


def wait_for_hit(proxy, path):
    """Never causes a fetch."""
    def stored():
        response = proxy.get(path, {"Cache-Control": "only-if-cached"})
        return response.headers["Cache-Status"] == HIT and response
    return wait_until(stored, f"{path} to be fresh in the cache")
