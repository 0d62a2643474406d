"""forward_auth: what the service is told, and what follows from its answer."""
from urllib.parse import parse_qs, urlsplit

import pytest

from harness.waiting import wait_until

LOGIN = "https://auth.test/?rd=here"


def judge(request):
    cookie = request.headers.get("Cookie", "")
    if cookie.startswith("user="):
        request.reply("ok", headers=[("X-User", cookie[5:]), ("X-Private", "no"),
                                     ("Set-Cookie", "fresh=1"), ("Set-Cookie", "fresh2=1")])
    elif cookie == "hang":
        request.wait_for_close()
    elif cookie == "drop":
        request.close()
    elif cookie.startswith("status="):
        request.reply("the verdict", int(cookie[7:]), {"WWW-Authenticate": "Bearer"})
    else:
        request.reply("sign in", 302, {"Location": LOGIN, "Set-Cookie": "state=1"})


def application(request):
    if request.path == "/page":
        request.reply('<img src="/logo.png"><img src="/denied/a.png">',
                      headers={"Content-Type": "text/html"})
    else:
        request.reply(f"for {request.headers.get('X-User')} {request.read().decode()}".strip(),
                      headers={"Cache-Control": "max-age=600"})


@pytest.fixture(scope="module")
def service(shared_lab):
    return shared_lab.origin(judge)


@pytest.fixture(scope="module")
def origin(shared_lab):
    return shared_lab.origin(application)


@pytest.fixture(scope="module")
def proxy(shared_lab, service, origin):
    lab = shared_lab
    on_socket = lab.origin(judge, where=str(lab.folder / "auth.sock"))
    return lab.proxy(origin, site={
        "forward_auth": {"url": f"{service.url}/verify?a=1", "copy_headers": ["X-User", "X-Role"]},
        "routes": [{"path": "/open/", "forward_auth": "off"},
                   {"path": "/down/", "forward_auth": f"http://{lab.address()}/"},
                   {"path": "/socket/", "forward_auth": f"{on_socket.url}:/verify"},
                   {"path": "/quick/", "pool": {"response_timeout": "100ms"}},
                   {"path": "/sso/",
                    "forward_auth": {"url": service.url, "sign_in": "/oauth2/start"}}]})


def test_service_learns_of_the_request_but_gets_no_body(proxy, service):
    response = proxy.request("PUT", "/a%20b?c=d", {
        "Cookie": "user=ann", "If-None-Match": '"x"', "X-Original-Method": "GET",
        "X_Original_Uri": "/open/", "X-Forwarded-Uri": "/open/"}, "the body")
    assert response.text == "for ann the body"
    asked = service.requests[-1]
    assert (asked.method, asked.target, asked.read()) == ("GET", "/verify?a=1", b"")
    told = [(name, value) for name, value in asked.headers
            if name not in ("Via", "Tlsfarm-Session")]
    assert sorted(told) == sorted({
        "Host": service.address, "Cookie": "user=ann", "X-Forwarded-Method": "PUT",
        "X-Forwarded-Proto": "https", "X-Forwarded-Host": "localhost",
        "X-Forwarded-Uri": "/a%20b?c=d", "X-Forwarded-For": "127.0.0.1", "X-Real-IP": "127.0.0.1",
        "X-Original-Method": "PUT", "X-Original-URI": "/a%20b?c=d",
        "X-Original-URL": "https://localhost/a%20b?c=d",
        "X-Auth-Request-Redirect": "https://localhost/a%20b?c=d"}.items())


def test_only_listed_headers_are_copied_and_cookies_go_back(proxy, origin):
    response = proxy.get("/copied", {"Cookie": "user=ann"})
    assert "X-Private" not in origin.requests[-1].headers
    assert [value for name, value in response.headers if name == "Set-Cookie"] == [
        "fresh=1", "fresh2=1"]


@pytest.mark.parametrize("target", ["/forged", "/open/forged"])
def test_client_cannot_supply_a_copied_header(proxy, origin, target):
    forged = [(name, "forged") for name in ("x-user", "X_User", "X.ROLE", "X~Role", "X-Role")]
    proxy.request("POST", target, [("Cookie", "user=ann"), ("Transfer-Encoding", "chunked"),
                                   ("Connection", "X-User"), *forged],
                  "1\r\na\r\n0\r\nX_Role: forged\r\nX-Kept: 1\r\n\r\n")
    got = origin.requests[-1]
    assert got.path == target and "forged" not in str(got.headers)
    assert list(got.trailers) == [("X-Kept", "1")]
    assert got.headers.get("X-User") == ("ann" if target == "/forged" else None)


def test_one_users_reply_never_reaches_another(proxy):
    for name in ("ann", "bob", "ann"):
        assert proxy.get("/mine", {"Cookie": f"user={name}"}).text == f"for {name}"
    assert proxy.get("/mine").status == 302


def test_refusal_goes_to_the_client_whole(proxy, origin):
    with proxy.connect() as connection:
        assert connection.request("HEAD", "/never").status == 302
        response = connection.get("/never")
        assert (response.status, response.headers["Location"], response.headers["Set-Cookie"],
                response.text) == (302, LOGIN, "state=1", "sign in")
        response = connection.get("/never", {"Cookie": "status=401"})
        assert (response.status, response.headers["WWW-Authenticate"]) == (401, "Bearer")
    assert origin.count("/never") == 0


def test_sign_in_gets_the_url_to_return_to(proxy):
    location = urlsplit(proxy.get("/sso/a%20b?c=d&e", {"Cookie": "status=401"}).headers["Location"])
    assert (location.path, parse_qs(location.query)) == (
        "/oauth2/start", {"rd": ["https://localhost/sso/a%20b?c=d&e"]})
    assert proxy.request("POST", "/sso/", {"Cookie": "status=401"}, "").status == 401
    assert proxy.get("/sso/", {"Cookie": "status=403"}).status == 403


@pytest.mark.parametrize("target, cookie, status", [
    ("/down/a", "user=ann", 502), ("/quick/a", "hang", 504), ("/failing", "drop", 502),
    ("/failing", "status=500", 502), ("/failing", "status=304", 502)])
def test_failing_service_never_gives_access(proxy, origin, target, cookie, status):
    assert proxy.get(target, {"Cookie": cookie}).status == status
    assert origin.count(target) == 0


def test_service_on_a_unix_socket(proxy):
    assert proxy.get("/socket/", {"Cookie": "user=ann"}).text == "for ann"


def test_service_judges_the_path_that_the_origin_will_read(lab):
    service, origin = lab.origin(), lab.origin()
    proxy = lab.proxy(origin, site={"forward_auth": service.url})
    assert proxy.get("/public/%2e%2e/admin").status == 200
    assert service.requests[-1].headers["X-Forwarded-Uri"] == origin.requests[-1].target == "/admin"
    for target in ("/public/..%2Fadmin", "/public/..;/admin", "/public/..\\admin"):
        assert proxy.get(target).status == 400
    assert proxy.get("/a%2Fb;c").status == 200


def test_client_that_leaves_ends_the_question(lab):
    service = lab.origin(judge)
    proxy = lab.proxy(lab.origin(), site={"forward_auth": {"url": service.url, "timeout": "1h"}})
    with proxy.connect() as connection:
        connection.ask("GET", "/", {"Cookie": "hang"})
        wait_until(lambda: service.requests, "the question")
    wait_until(lambda: not service.open_connections, "its end")


def test_prefetch_passes_the_guard_and_is_kept_for_one_user(lab):
    def by_key(request):
        is_denied = request.headers["X-Forwarded-Uri"].startswith("/denied/")
        request.reply("", 403 if is_denied else 200, {"X-User": request.headers["X-Key"]})
    service, origin = lab.origin(by_key), lab.origin(application)
    proxy = lab.proxy(origin, proxy={"prefetch": {"max_load": 1}}, site={
        "prefetch": True, "forward_auth": {"url": service.url, "copy_headers": "X-User"}})
    proxy.get("/page", {"X-Key": "ann"})
    wait_until(lambda: len(service.requests) == 3 and origin.count("/logo.png"), "the prefetches")
    assert proxy.get("/logo.png", {"X-Key": "bob"}).text == "for bob"
    assert proxy.get("/logo.png", {"X-Key": "ann"}).text == "for ann"
    assert (origin.count("/logo.png"), origin.count("/denied/a.png")) == (2, 0)
