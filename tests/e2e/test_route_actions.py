"""Matching by exact path, regex, method, header and query; rewrites, fixed replies, variables."""
import json
import re

import pytest

from harness.node import run

HARD_PATH = "/slow/" + "a" * 40 + "!"


def echo(request):
    if request.path.endswith("/moved"):
        request.reply(status=302, headers=[
            ("Location", "http://inner:3000/login?to=%2F"), ("Set-Cookie", "a=1; Path=/"),
            ("Set-Cookie", "b=2; Path=/x; Domain=inner"), ("Set-Cookie", "tracker=3")])
    elif request.path.endswith("/lost"):
        request.reply("the origin's own", 404, {"ETag": '"x"', "Content-Encoding": "identity"})
    else:
        request.reply(f"{request.headers.get('X-Route', 'site')} {request.target}")


def named(name, **keys):
    return {"request_headers": {"set": {"X-Route": name}}, **keys}


@pytest.fixture(scope="module")
def origin(shared_lab):
    return shared_lab.origin(echo)


@pytest.fixture(scope="module")
def proxy(shared_lab, origin):
    lab = shared_lab
    (lab.folder / "down.html").write_text("<h1>Back soon: $5, $host</h1>")
    (lab.folder / "lost.json").write_text('{"lost": true}')
    routes = [
        named("prefix", path="/m/"), named("longer", path="/m/x/"),
        named("first", regex=r"^/m/.*\.png$"), named("second", regex=r"(?i)\.png$"),
        named("exact", exact="/m/x/a.png"), named("put-exact", exact="/m/x/a.png", methods="PUT"),
        named("plain", path="/c/"), named("get", path="/c/get", methods=["get"]),
        named("all", path="/c/", methods=["PUT"], headers={"X-Beta": "1"}, query={"v": "a b"}),
        named("beta", path="/c/", headers={"X-Beta": "1"}),
        named("any", path="/c/any", query={"debug": "*"}),
        named("none", path="/c/none", headers={"Cookie": ""}),
        named("json", path="/c/json", headers={"Accept": "~json"}),
        named("socket", headers={"Upgrade": "websocket"}),
        {"exact": "/secret", "respond": 403}, {"regex": r"^/private/.*\.key$", "respond": 403},
        {"regex": "^/slow/(a+)+$", "respond": 403},
        {"path": "/hard", "headers": {"X-Hard": "~^/slow/(a+)+$"}, "respond": 403},
        {"regex": r"^/u/([^/]+)$", "rewrite": "/users/$1"},
        {"regex": "^/q/(.*)", "rewrite": "/find?for=$1&$args"},
        {"regex": "^/tail(.*)", "rewrite": "/base/$1?"},
        {"path": "/by-header", "rewrite": "/t/$http_x_tenant/$(arg_page)s"},
        {"path": "/app/", "strip_prefix": True}, {"path": "/bare", "strip_prefix": True},
        {"path": "/old/", "redirect": {"to": "https://new.example$request_uri", "status": 301}},
        {"regex": "^/go/(.*)", "redirect": "/$1"},
        {"regex": "^/away(.*)", "redirect": "https://new.example$1"},
        {"regex": "^/sub/(.*)", "redirect": "$scheme://$1.example/"},
        {"path": "/login", "redirect": "https://sso.example/?rd=$scheme://$host$request_uri"},
        {"exact": "/health", "respond": {"body": "ok, $$5"}},
        {"exact": "/file", "respond": {"status": 503, "file": "lost.json"}},
        {"path": "/page", "respond": {"body": "<p>$uri</p>"}},
        {"path": "/typed", "respond": {"body": "see $uri"},
         "response_headers": {"set": {"Content-Type": "text/html"}}},
        {"path": "/json", "respond": {"body": '{"path": "$uri"}'}},
        {"path": "/down", "origins": f"http://{lab.address()}"},
        {"path": "/gone", "respond": 404},
        {"path": "/kept/", "error_pages": {404: {"file": "lost.json", "intercept": True}}},
        {"regex": "^/vars/([^/]*)", "request_headers": {"set": {
            "X-All": "$remote_addr $scheme $host $http_host $server_port $request_method "
                     "$ssl_protocol $uri$is_args$args $request_uri",
            "X-Parts": "$1|$http_x_in|$cookie_sid|$arg_a", "X-Id": "$request_id",
            "X-In": "$http_x_absent", "X-Empty": "", "X-Text": "$nope costs $2, $$ or $"}},
         "response_headers": {"set": {"X-Id": "$request_id"},
                              "add": {"Set-Cookie": "seen=$1; Secure"}}},
        {"path": "/wiki/", "strip_prefix": True,
         "request_headers": {"replace": {
             "Destination": {"from": "^https(://[^/]+)/wiki", "to": "http$1"}}},
         "response_headers": {"replace": {
             "Location": {"from": "^http://inner:3000/", "to": "$scheme://$host/wiki/"},
             "Set-Cookie": [{"from": "(?i)(path=)/", "to": "$1/wiki/"},
                            {"from": "; Domain=[^;]*", "to": ""},
                            {"from": "^tracker=.*", "to": ""}]}}}]
    main = lab.site(origin, routes=routes, cache=False,
                    error_pages=dict.fromkeys((400, 404, 502, 503), "down.html"))
    closed = lab.site([], hosts=["a.test"], origins=None, respond=404, strip_prefix=True, routes=[
        {"path": "/open/", "origins": origin.url}, {"path": "/shut/", "cache": False}])
    moved = lab.site([], hosts=["b.test"], origins=None, redirect="https://a.test$request_uri")
    return lab.proxy(proxy={"sites": [main, closed, moved]})


@pytest.mark.parametrize("method, target, headers, route", [
    ("GET", "/m/x/a.png", {}, "exact"), ("PUT", "/m/x/a.png?b", {}, "put-exact"),
    ("GET", "/m/x/b.png", {}, "first"), ("GET", "/m/x/b.PNG", {}, "second"),
    ("GET", "/m/x/a.pngs", {}, "longer"), ("GET", "/m/y?.png", {}, "prefix"),
    ("GET", "/m/x/%61%2Epng", {}, "exact"),
    ("GET", "/c/", {}, "plain"), ("GET", "/c/", {"x-beta": "1"}, "beta"),
    ("GET", "/c/", {"X-Beta": "11"}, "plain"),
    ("GET", "/c/", [("X-Beta", "0"), ("X-Beta", "1")], "beta"),
    ("PUT", "/c/?v=0&%76=a+%62", {"X-Beta": "1"}, "all"),
    ("PUT", "/c/?v=a", {"X-Beta": "1"}, "beta"),
    ("HEAD", "/c/get", {}, "get"), ("POST", "/c/get", {}, "plain"),
    ("GET", "/c/any?debug", {}, "any"), ("GET", "/c/any?debugs=1", {}, "plain"),
    ("GET", "/c/none", {}, "none"), ("GET", "/c/none", {"Cookie": "a=1"}, "plain"),
    ("GET", "/c/json", {"Accept": "application/json"}, "json"), ("GET", "/c/json", {}, "plain"),
    ("GET", "/", {"Upgrade": "WebSocket", "Connection": "upgrade"}, "socket")])
def test_exact_then_first_regex_then_longest_path(proxy, origin, method, target, headers, route):
    assert proxy.request(method, target, headers).status == 200
    assert origin.requests[-1].headers["X-Route"] == route


@pytest.mark.parametrize("target", [
    "/secret", "/%73ecret", "/a/../secret", "/a/%2e%2e/secret", "//secret", "/secret;x",
    "/secret%3Bx", "/a/..%2Fsecret", "/a\\..\\secret", "/secret%00", "/./secret?a",
    "https://localhost/secret", "/private/a.key", "/private/a%2Ekey", "/private/%0A.key",
    "/private/a.key%0A", "/private/a.key;.png", "/private%2Fa.key", "/private/a.key%00.txt"])
def test_no_spelling_gets_round_an_exact_or_regex_route(proxy, target):
    assert proxy.get(target).status in (400, 403)


def test_regex_at_its_limit_lets_nothing_through(proxy):
    assert proxy.get(HARD_PATH).status == 500
    assert proxy.get("/hard", {"X-Hard": HARD_PATH}).status == 500
    assert proxy.metric("tlsfarm_request_errors_total", reason="regex_limit") == 2


@pytest.mark.parametrize("target, sent", [
    ("/u/7?a=1", "/users/7?a=1"), ("/u/%41%20%3f%23%25%0d%c3%a9", "/users/A%20%3F%23%25%0D%C3%A9"),
    ("/q/a&b=c%2Bd+%23?x=1", "/find?for=a%26b%3Dc%2Bd%2B%23&x=1"),
    ("/taila%2Fb?dropped", "/base/a%2Fb"), ("/by-header?page=a/b", "/t/x%2Fy%3F/a%2Fbs?page=a/b"),
    ("/app/a%2Fb%41?c", "/a%2Fb%41?c"), ("/%61pp/", "/"), ("/app//a", "/a"), ("/bare?a", "/?a"),
    ("/x/../bare/a", "/a")])
def test_rewrite_escapes_for_the_path_or_the_query(proxy, target, sent):
    assert proxy.get(target, {"X-Tenant": "x/y?"}).text == f"site {sent}"


@pytest.mark.parametrize("target, tenant", [
    ("/tail../etc", ""), ("/tail%2e%2e/etc", ""), ("/bare../etc", ""), ("/tail..;/etc", ""),
    ("/app/..%2Fapp/x", ""), ("/by-header", ".."), ("/by-header", "../etc")])
def test_rewrite_cannot_climb_out_of_its_folder(proxy, target, tenant):
    assert proxy.get(target, {"X-Tenant": tenant}).status == 400


@pytest.mark.parametrize("target, status, location", [
    ("/old/a%20b?c=%26", 301, "https://new.example/old/a%20b?c=%26"),
    ("/go/a%0D%0AX:1", 302, "/a%0D%0AX:1"), ("/go//other.example", 302, "/other.example"),
    ("/go/%5Cother.example", 302, "/%5Cother.example"),
    ("/away/a", 302, "https://new.example/a"), ("/away@b", 302, "https://new.example/@b"),
    ("/sub/a", 302, "https://a.example/"), ("/sub/b.test/", 302, "https://b.test%2F.example/"),
    ("/login?a=%20&b", 302, "https://sso.example/?rd=https://localhost/login%3Fa%3D%2520%26b")])
def test_redirect_stays_on_the_host_that_it_names(proxy, target, status, location):
    reply = proxy.get(target)
    assert (reply.status, reply.headers["Location"]) == (status, location)


def test_respond_escapes_for_its_type(proxy):
    def answer(target):
        reply = proxy.get(target)
        return reply.status, reply.headers["Content-Type"].split(";")[0], reply.text
    assert answer("/health") == (200, "text/plain", "ok, $5")
    assert answer("/file") == (503, "application/json", '{"lost": true}')
    assert answer("/page%3Cb%3E&") == (200, "text/html", "<p>/page&lt;b&gt;&amp;</p>")
    assert answer("/typed%3C%22") == (200, "text/html", "see /typed&lt;&quot;")
    assert json.loads(answer("/json%22%0A")[2]) == {"path": '/json"\n'}
    with proxy.connect() as connection:
        assert connection.request("HEAD", "/health").headers["Content-Length"] == "6"
        assert connection.get("/health").text == "ok, $5"


def test_route_with_origins_is_exempt_from_its_sites_answer(proxy):
    assert proxy.get("/open/a", host="a.test").text == "site /a"
    assert [proxy.get(path, host="a.test").status for path in ("/", "/shut/a")] == [404, 404]
    assert proxy.get("/a?b", host="b.test").headers["Location"] == "https://a.test/a?b"


def test_error_pages_replace_the_proxys_errors_and_the_origins_if_asked(proxy):
    with proxy.connect() as connection:
        for target, status in ("/down", 502), ("/gone", 404):
            reply = connection.get(target)
            assert (reply.status, reply.text) == (status, "<h1>Back soon: $5, $host</h1>")
            assert reply.headers["Content-Type"].startswith("text/html")
        assert connection.get("/lost").text == "the origin's own"
        reply = connection.get("/kept/lost")
        assert (reply.status, reply.json()) == (404, {"lost": True})
        assert "ETag" not in reply.headers and "Content-Encoding" not in reply.headers
        assert connection.get("/kept/a").text == "site /kept/a"
    before_any_route = proxy.get("//secret")
    assert before_any_route.status == 400 and "Back soon" in before_any_route.text


def test_variables_in_header_edits(proxy, origin):
    reply = proxy.get("/x/../vars/a%0D%0Ab%20c?a=%31&b", {
        "Host": "LocalHost:1", "X-In": "in", "X_In": "other", "Cookie": "xsid=0; sid=s"})
    seen = origin.requests[-1].headers
    assert seen["X-All"] == (f"127.0.0.1 https localhost LocalHost:1 {proxy.port} GET TLSv1.3 "
                             "/vars/a%0D%0Ab c?a=%31&b /x/../vars/a%0D%0Ab%20c?a=%31&b")
    assert seen["X-Parts"] == "a%0D%0Ab c|in|s|%31"
    assert "X-In" not in seen and seen["X-Empty"] == ""
    assert seen["X-Text"] == "$nope costs $2, $$ or $"
    assert re.search(r"yaml:\d+:\d+: X-Text: .*unknown variable \$nope", proxy.log)
    assert re.fullmatch("[0-9a-f]{32}", seen["X-Id"]) and reply.headers["X-Id"] == seen["X-Id"]
    again = proxy.get("/vars/a;Domain=b")
    assert again.headers["X-Id"] != seen["X-Id"]
    assert again.headers["Set-Cookie"] == "seen=a%3BDomain=b; Secure"


def test_replace_changes_each_line(proxy, origin):
    reply = proxy.request("MOVE", "/wiki/moved", {"Destination": "https://localhost/wiki/a%20b"})
    assert origin.requests[-1].headers["Destination"] == "http://localhost/a%20b"
    assert reply.headers["Location"] == "https://localhost/wiki/login?to=%2F"
    assert reply.headers.all("Set-Cookie") == ["a=1; Path=/wiki/", "b=2; Path=/wiki/x"]


def test_certificates_subject_is_known_on_a_resumed_session_too(lab):
    proxy = lab.proxy([], site={"origins": None, "client_ca": lab.ca.cert,
                                "respond": {"body": "$ssl_client_s_dn"}})
    ann = lab.ca.issue("ann")
    context = lab.tls(identity=ann)
    first = proxy.connect(context)
    assert first.get().text == ann.certificate.subject.rfc4514_string()
    second = proxy.connect(context, session=first.session)
    assert second.get().text == ann.certificate.subject.rfc4514_string() and second.resumed


FAULTS = [
    ("{regex: '^/(a'}", "'^/(a'", "missing closing parenthesis"),
    ("{regex: '~* a'}", "'~* a'", "(?i)"),
    ("{path: /a, exact: /a}", "/a}", "one of path, exact and regex"),
    ("{exact: a}", "a}", "begins with /"),
    ("{cache: false}", "{", "'path' is missing"),
    ("{path: /b, rewrite: /$urii}", "/$urii", "did you mean $uri?"),
    ("{path: /c, rewrite: /$1}", "/$1", "needs a regex"),
    ("{regex: (a), redirect: /$2}", "/$2", "only 1 group"),
    ("{path: /d, rewrite: 'https://b/'}", "'https", "use redirect"),
    ("{path: /e, respond: {body: $status}}", "$status", "only in the format of a log"),
    ("{path: /f, respond: {file: absent.html}}", "absent", "absent.html"),
    ("{path: /g, redirect: {to: /, status: 200}}", "200", "301, 302"),
    ("{path: /h, respond: 200, redirect: /z}", "/z", "not both"),
    ("{regex: b, strip_prefix: true}", "true", "no prefix"),
    ("{path: /url, origins: 'ftp://a'}", "'ftp", "origins: 'ftp://a' is not an origin"),
    ("{path: /url2, origins: [{url: 'ftp://a'}]}", "'ftp", "url: 'ftp://a' is not an origin"),
    ("{path: /to, redirect: /$nothing}", "/$", "redirect: unknown variable"),
    ("{path: /i, error_pages: {200: faults.yaml}}", "200", "400 to 599"),
    ("{path: /j, query: {v: '~('}}", "v:", "parenthesis"),
    ("{path: /k, request_headers: {set: {Upgrade: $http_upgrade}}}", "Upgrade", "WebSocket"),
    ("{path: /l, response_headers: {replace: {A: {from: a, to: $1}}}}", "$1", "needs a regex")]


def test_each_fault_has_its_line_and_column(shared_lab):
    lab = shared_lab
    lines = ["proxy:", "  listen: 127.0.0.1:1", "  sites:", f"  - cert: {lab.identity.cert}",
             f"    key: {lab.identity.key}", "    origins: http://127.0.0.1:2", "    routes:"]
    path = lab.folder / "faults.yaml"
    path.write_text("\n".join(lines + [f"    - {route}" for route, _, _ in FAULTS]))
    done = run("check", "-c", path)
    assert done.returncode != 0
    for number, (route, where, words) in enumerate(FAULTS, len(lines) + 1):
        place = f"faults.yaml:{number}:{7 + route.index(where)}: "
        assert re.search(re.escape(place) + ".*" + re.escape(words), done.stderr), route
