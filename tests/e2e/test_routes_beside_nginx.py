"""nginx and tlsfarm, with equivalent rules, route and rewrite seeded URLs alike. Each difference
that is allowed here is listed under "Differences from nginx" in docs/internals/routing.md."""
import collections
import random
import re
from urllib.parse import unquote

import pytest

from harness.client import Connection
from harness.peers import Peer

URLS = 4000

# nginx's location and what it does, then the same for tlsfarm. PASS stands for the origin.
RULES = [
    ("/", "PASS;", {"path": "/"}),
    ("= /health", "return 204;", {"exact": "/health", "respond": 204}),
    ("= /api/v1", "PASS;", {"exact": "/api/v1"}),
    ("/api/", "PASS;", {"path": "/api/"}),
    ("/api/v1", "PASS;", {"path": "/api/v1"}),
    ("/app/", "PASS/;", {"path": "/app/", "strip_prefix": True}),
    ("/old/", "return 301 https://new.example$request_uri;",
     {"path": "/old/", "redirect": {"to": "https://new.example$request_uri", "status": 301}}),
    (r"~ ^/u/(\d+)$", r"rewrite ^/u/(\d+)$ /users/$1 break; PASS;",
     {"regex": r"^/u/(\d+)$", "rewrite": "/users/$1"}),
    ("~ ^/u/([^/]+)/(.*)$", "rewrite ^/u/([^/]+)/(.*)$ /files/$2/of/$1 break; PASS;",
     {"regex": "^/u/([^/]+)/(.*)$", "rewrite": "/files/$2/of/$1"}),
    (r"~ ^/find/(\w+)$", r"rewrite ^/find/(\w+)$ /search?q=$1&x=$arg_x? break; PASS;",
     {"regex": r"^/find/(\w+)$", "rewrite": "/search?q=$1&x=$arg_x"}),
    ("~ ^/admin(/|$)", "return 403;", {"regex": "^/admin(/|$)", "respond": 403}),
    (r"~* \.(png|css)$", "PASS;", {"regex": r"(?i)\.(png|css)$"}),
    (r"~ ^/api/.*\.css", "PASS;", {"regex": r"^/api/.*\.css"})]

# The peer's second port is the origin, which echoes what it gets.
NGINX_CONFIG = """
daemon off; master_process off; pid {folder}/nginx.pid; events {{}}
http {{
  access_log off; keepalive_requests 100000;
  client_body_temp_path {folder}/t; proxy_temp_path {folder}/t; fastcgi_temp_path {folder}/t;
  uwsgi_temp_path {folder}/t; scgi_temp_path {folder}/t;
  upstream echo {{ server 127.0.0.1:{tls_port}; keepalive 2; }}
  proxy_http_version 1.1;
  server {{
    listen 127.0.0.1:{tls_port};
    return 200 "$http_x_route\\n$request_uri\\n$http_x_variables";
  }}
  server {{ listen 127.0.0.1:{port}; {locations} }}
}}
"""
VARIABLES = "[$request_uri $is_args $args $arg_x $request_method $host $scheme]"

STARTS = ["", "/health", "/api", "/api/v1", "/app", "/old", "/u", "/u", "/find", "/admin", "/API"]
SEGMENTS = ["a", "b", "7", "42", "v1", "api", "admin", "health", "a.png", "B.CSS", "c.css.map", ".",
            "..", "%2e%2E", "a%20b", "%C3%A9", "a+b", "a&b=c", "%3F", "%25", "%2541", "~x", "a:b@c",
            ".a", "..."]
DOUBTFUL_SEGMENTS = ["", "a%2Fb", "..%2F..", "a;v=1", "..;", "a.png;x", "a%5Cb", "a\\.."]
QUERIES = ["", "", "", "?x=1", "?y=2&x=a%20b", "?X=3", "?xx=/../&x=", "?a?b"]
SLASH = "-slash-"
DOUBTFUL = re.compile(r"(?i)//|%2f|%5c|\\|;|%3b")


def seeded_targets():
    chance = random.Random(18)
    for _ in range(URLS):
        path = chance.choice(STARTS)
        for _ in range(chance.choice([0, 1, 1, 2, 2, 3])):
            path += "/" + chance.choice(DOUBTFUL_SEGMENTS if chance.random() < 0.06 else SEGMENTS)
        path += "/" if not path or chance.random() < 0.15 else ""
        letters = [at for at, letter in enumerate(path) if letter in "ghilmnpstuv"]
        if letters and chance.random() < 0.2:
            at = chance.choice(letters)
            path = f"{path[:at]}%{ord(path[at]):02x}{path[at + 1:]}"
        yield path + chance.choice(QUERIES)


@pytest.fixture
def nginx(lab):
    """The ports of the nginx that has the rules, and of the origin for both."""
    locations = "".join(
        f'location {match} {{ proxy_set_header Connection ""; proxy_set_header X-Route {number}; '
        f'proxy_set_header X-Variables "{VARIABLES}"; '
        f'{action.replace("PASS", "proxy_pass http://echo")} }}\n'
        for number, (match, action, _) in enumerate(RULES))
    peer = Peer(lab, ["nginx", "-e", "stderr", "-c"], NGINX_CONFIG, locations=locations)
    return peer.plain_port, peer.port


Outcome = collections.namedtuple("Outcome", "status location route path query variables",
                                 defaults=[None] * 4)


def outcomes(port, targets):
    connection = Connection(port)
    for target in targets:
        reply = connection.get(target)
        if reply.status == 200:
            route, sent, variables = reply.text.split("\n")
            path, _, query = sent.partition("?")
            yield Outcome(200, None, route, path, query, variables)
        else:
            yield Outcome(reply.status, reply.headers.get("Location"))
        if reply.headers.get("Connection") == "close":
            connection.close()
            connection = Connection(port)
    connection.close()


def without_dots(path):
    """Also gives whether it climbed above the root."""
    kept, climbed = [], False
    segments = path.split("/")[1:]
    for segment in segments:
        if segment == "..":
            climbed |= not kept
            kept = kept[:-1]
        elif segment != ".":
            kept.append(segment)
    return "/" + "/".join(kept + [""] * (segments[-1] in (".", ".."))), climbed


def as_nginx_reads(path):
    return without_dots(re.sub("/+", "/", unquote(path)))


def made_plain(target):
    """So that nginx reads it as RFC 3986 does: a%2Fb is one segment, and so is an empty one."""
    path, mark, query = target.partition("?")
    return without_dots(re.sub("(?i)%2e", ".", path).replace("%2F", SLASH))[0] + mark + query


def is_same_but_for_spelling(ours, theirs):
    return (ours.status == theirs.status == 200
            and (ours.route, ours.query) == (theirs.route, theirs.query)
            and as_nginx_reads(ours.path) == as_nginx_reads(theirs.path.replace(SLASH, "/")))


def difference(target, ours, theirs, theirs_if_plain):
    """The documented name for how the two differ; None if they may not differ so."""
    path = target.partition("?")[0]
    if ours == theirs:
        return "alike"
    if ours.status == 400:
        return "ambiguous" if DOUBTFUL.search(path) else None
    if ours.variables == theirs.variables and is_same_but_for_spelling(ours, theirs):
        return "spelling kept"
    if ours.route == "0" and theirs_if_plain.status == 301:
        return "no added slash" if as_nginx_reads(ours.path)[0] in ("/api", "/app") else None
    climbed = as_nginx_reads(path)[1]
    if climbed or (re.search("(?i)//|%2f", path) and made_plain(path) != path):
        if (is_same_but_for_spelling(ours, theirs_if_plain)
                or ours.status == theirs_if_plain.status != 200):
            return "above the root" if climbed else "segments by RFC 3986"
    return None


def test_seeded_urls_are_routed_and_rewritten_alike(lab, nginx):
    front, echo = nginx
    routes = [{**route, "request_headers": {"set": {"X-Route": number, "X-Variables": VARIABLES}}}
              for number, (_, _, route) in enumerate(RULES)]
    proxy = lab.proxy(f"http://127.0.0.1:{echo}", site={"routes": routes, "cache": False})
    targets = list(seeded_targets())
    results = list(zip(targets, outcomes(proxy.plain_port, targets), outcomes(front, targets),
                       outcomes(front, map(made_plain, targets))))

    unexplained = [one for one in results if not difference(*one)]
    assert not unexplained, "\n".join(map(str, unexplained[:5]))
    counts = collections.Counter(difference(*one) for one in results)
    assert counts["alike"] > 0.8 * URLS and len(counts) == 6, counts
    reached = {ours.route or ours.status for _, ours, theirs, _ in results if ours == theirs}
    assert reached >= {204, 301, 403, *(str(number) for number, rule in enumerate(RULES)
                                        if "PASS" in rule[1])}
