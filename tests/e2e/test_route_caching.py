"""The cache and prefetch behind routes that rewrite, or that tell clients apart."""
import itertools

import pytest

from harness.waiting import wait_until


@pytest.fixture(scope="module")
def origin(shared_lab):
    serials = itertools.count()

    def answer(request):
        if request.path.endswith("/page"):
            request.reply("<img src=image>",
                          headers={"Content-Type": "text/html", "Cache-Control": "no-store"})
            return
        lifetime = "no-store" if request.path.endswith("/image") else "max-age=600"
        request.reply(f"{request.target} {request.headers.get('X-Sent')} {next(serials)}",
                      headers={"Cache-Control": lifetime, "Location": "/made",
                               "Vary": "X-Real-IP" if "varied" in request.path else "Accept"})
    return shared_lab.origin(answer)


def sending(value, **keys):
    return {"request_headers": {"set": {"X-Sent": value}}, **keys}


@pytest.fixture(scope="module")
def proxy(shared_lab, origin):
    no_query = {"key": {"query": "ignore"}}
    routes = [
        {"path": "/app/", "strip_prefix": True,
         "response_headers": {"replace": {"Location": {"from": "^/", "to": "/app/"}}}},
        {"path": "/twin/", "strip_prefix": True},
        sending("$cookie_user", path="/cookie"), sending("$request_id $host", path="/id"),
        sending("$request_uri", path="/spelt"), sending("$http_x_who", path="/who/"),
        {"path": "/host", "rewrite": "/$http_host"},
        {"path": "/tenant", "rewrite": "/$http_x_who"},
        {"path": "/argument", "rewrite": "/$arg_who?", "cache": no_query},
        {"path": "/replace", "request_headers": {
            "replace": {"X-Sent": {"from": ".+", "to": "$http_x_who"}}}},
        sending("beta", path="/beta", headers={"X-Who": "ann"}),
        sending("two", path="/query", query={"who": "ann"}, cache=no_query),
        {"path": "/query", "cache": no_query},
        {"path": "/pasted", "request_headers": {"set": {
            "Host": "$host", "X-Real-IP": "$remote_addr", "X-Forwarded-Host": "$http_host",
            "X-Forwarded-For": "$proxy_add_x_forwarded_for",
            "X-Forwarded-Proto": "$http_x_forwarded_proto"}}},
        sending("$remote_addr", path="/address"),
        {"path": "/written", "methods": ["POST"], "cache": False}]
    site = {"routes": routes, "prefetch": {"staging_time": "60s"}}
    node = shared_lab.proxy(origin, start=False, site=site, proxy={"prefetch": {"max_load": 1}})
    node.config["proxy"]["listen"][1]["forwarded_for_from"] = ["127.0.0.1"]
    return node.start()


def stored(proxy, target, headers=None):
    """The reply's text, once it comes from the cache."""
    def hit():
        reply = proxy.get(target, headers)
        return "hit" in reply.headers["Cache-Status"] and reply.text
    return wait_until(hit, f"{target} to be stored")


@pytest.mark.parametrize("path", [
    "/cookie", "/who/a", "/tenant", "/argument", "/replace", "/beta", "/query"])
def test_clients_that_a_route_tells_apart_share_no_reply(proxy, path):
    def ask(who):
        query = f"?who={who}" if path in ("/argument", "/query") else ""
        return stored(proxy, path + query, {"Cookie": f"user={who}", "X-Who": who, "X-Sent": "-"})
    ann, bob = ask("ann"), ask("bob")
    assert ann != bob and (ask("ann"), ask("bob")) == (ann, bob)

    assert proxy.admin("POST", "/v1/purge", {"url": f"https://localhost{path}"}).status == 200
    purged = ask("ann"), ask("bob")
    assert not {ann, bob} & {*purged}
    proxy.request("POST", path, {"X-Who": "cat"}, "")
    assert not {*purged} & {ask("ann"), ask("bob")}


@pytest.mark.parametrize("path, is_shared", [
    ("/pasted", True), ("/pasted/varied", False), ("/address", False)])
def test_edit_that_repeats_a_default_does_not_split_the_cache(proxy, path, is_shared):
    def stored_for(client):
        with proxy.connect_plain() as connection:
            reply = connection.get(path, {"X-Forwarded-For": client})
        return "hit" in reply.headers["Cache-Status"] and reply.text
    first = wait_until(lambda: stored_for("192.0.2.1"))
    assert (wait_until(lambda: stored_for("192.0.2.2")) == first) == is_shared


def test_writes_outdate_each_clients_copy_across_a_restart_and_spare_the_rest(lab, origin):
    proxy = lab.proxy(origin, site={"routes": [sending("$http_x_who", path="/who/")]},
                      proxy={"cache": {"path": "objects", "size": "64MiB"}})
    ann = {"X-Who": "ann"}
    written, plain = stored(proxy, "/who/written", ann), stored(proxy, "/plain")
    with proxy.connect() as connection:
        connection.request("POST", "/who/written", body="")
        for _ in range(4100):  # with Location, more than the purges that a restart keeps
            connection.request("POST", "/elsewhere", body="")
    kept, late = stored(proxy, "/who/kept", ann), stored(proxy, "/who/late", ann)
    proxy.request("POST", "/who/late", body="")
    proxy.stop()
    proxy.start()
    assert (stored(proxy, "/plain"), stored(proxy, "/who/kept", ann)) == (plain, kept)
    assert stored(proxy, "/who/written", ann) != written and stored(proxy, "/who/late", ann) != late


def test_request_id_does_not_defeat_the_cache(proxy):
    assert stored(proxy, "/id") == stored(proxy, "/id")


def test_odd_spelling_sent_to_the_origin_is_not_stored_for_the_plain_one(proxy):
    assert "/x/../spelt" in stored(proxy, "/x/../spelt")
    assert "/x/" not in stored(proxy, "/spelt")
    assert stored(proxy, "/host", {"Host": "LOCALHOST:443"}).startswith("/LOCALHOST:443 ")
    assert stored(proxy, "/host").startswith("/localhost ")


def test_key_and_purge_go_by_the_clients_url(proxy):
    def both():
        return stored(proxy, "/app/a"), stored(proxy, "/twin/a")
    app, twin = both()
    assert app.startswith("/a ") and twin.startswith("/a ") and app != twin
    proxy.admin("POST", "/v1/purge", {"url": "https://localhost/a"})
    assert both() == (app, twin)
    proxy.admin("POST", "/v1/purge", {"url": "https://localhost/app/a"})
    assert stored(proxy, "/app/a") != app and stored(proxy, "/twin/a") == twin


def test_write_outdates_the_urls_that_the_client_sees(proxy):
    targets = "/app/list", "/app/made", "/written"
    before = {stored(proxy, target) for target in targets}
    proxy.request("POST", "/app/list", body="")
    proxy.request("POST", "/written", body="")
    assert not before & {stored(proxy, target) for target in targets}


def test_prefetch_is_rewritten_and_kept_for_its_own_client(proxy):
    def stage(target, headers=None):
        proxy.get(target, headers)
        wait_until(lambda: proxy.metric("tlsfarm_prefetch_connections") == 0, "the prefetch")
    stage("/app/page")
    image = proxy.get("/app/image")
    assert image.text.startswith("/image ") and "prefetched" in image.headers["Cache-Status"]

    stage("/who/page", {"X-Who": "ann"})
    assert " bob " in proxy.get("/who/image", {"X-Who": "bob"}).text
    stage("/who/page", {"X-Who": "ann"})
    image = proxy.get("/who/image", {"X-Who": "ann"})
    assert " ann " in image.text and "prefetched" in image.headers["Cache-Status"]
