"""TLS files that change under a running proxy, and what that means for open connections."""
import contextlib
import shutil
import ssl

import pytest

from harness.certs import HOUR, Authority
from harness.http1 import chunk
from harness.node import SANITIZED
from harness.waiting import wait_until

QUICK = {"renewal_check": "30ms"}


def install(folder, **files):
    """Points the link `folder` at a new folder with these files, as certificate managers do."""
    version = folder.with_name(f"{folder.name}-{len(list(folder.parent.iterdir()))}")
    version.mkdir()
    for name, source in files.items():
        shutil.copy(source, version / name)
    folder.with_name("next").symlink_to(version)
    folder.with_name("next").replace(folder)
    return {name: folder / name for name in files}


def served(proxy, host="localhost"):
    with proxy.connect(host=host) as connection:
        return connection.socket.getpeercert(binary_form=True)


def held_back(proxy):
    return proxy.metric("tlsfarm_renewals_held_back")


def test_renewals_by_symlink_are_noticed_and_a_bad_pair_is_not_served(lab):
    first, *renewed, last = [lab.ca.issue("localhost") for _ in range(4)]
    live = lab.folder / "live"
    proxy = lab.proxy(lab.origin(), site=install(live, cert=first.cert, key=first.key), proxy=QUICK)
    proxy.config_path.write_text("half: [edited")
    for identity in renewed:
        install(live, cert=identity.cert, key=identity.key)
        wait_until(lambda: served(proxy) == identity.der)
    refused = proxy.metric("tlsfarm_reloads_total", result="refused")
    install(live, cert=last.cert, key=first.key)
    wait_until(lambda: proxy.metric("tlsfarm_reloads_total", result="refused") > refused)
    proxy.wait_for_log("live/key")
    assert served(proxy) == renewed[-1].der


def test_refused_files_hold_back_no_other_renewal(lab):
    origin, clients = lab.origin(), Authority(lab.folder, "clients")
    old, new = (lab.ca.issue("a.test", "b.test") for _ in range(2))
    a, b, lists = (lab.folder / name for name in ("a", "b", "lists"))
    alice, mallory = clients.issue("alice"), clients.issue("mallory")
    proxy = lab.proxy(farm=lab.farm(), proxy={**QUICK, "sites": [
        lab.site(origin, hosts="a.test", **install(a, cert=old.cert, key=old.key)),
        lab.site(origin, hosts="b.test", **install(b, cert=old.cert, key=old.key)),
        lab.site(origin, client_ca=clients.cert,
                 **install(lists, client_crl=clients.crl(mallory)))]})
    install(a, cert=new.cert, key=old.key)
    install(lists, client_crl=clients.cert)
    assert proxy.reload().status == 400
    lab.key_file.unlink()
    lab.token_file.write_text("half-edited")
    install(b, cert=new.cert, key=new.key)

    wait_until(lambda: served(proxy, "b.test") == new.der)
    assert served(proxy, "a.test") == old.der and held_back(proxy) == 2
    assert proxy.get(context=lab.tls(identity=alice)).status == 200
    assert not is_admitted(proxy, mallory)
    assert proxy.admin("GET", "/v1/status").status == 200

    install(a, cert=new.cert, key=new.key)
    wait_until(lambda: served(proxy, "a.test") == new.der)
    assert held_back(proxy) == 1


def test_lost_pages_users_logs_and_cache_hold_back_no_renewal(lab):
    old, new = (lab.ca.issue("localhost") for _ in range(2))
    live, files = lab.folder / "live", lab.folder / "files"
    files.mkdir()
    for name, text in ("robots", "no robots"), ("missing", "lost"), ("users", "ann:{PLAIN}a"):
        (files / name).write_text(text)
    cache = {"path": "files/objects", "size": "64MiB"}
    proxy = lab.proxy(lab.origin(), proxy={**QUICK, "cache": cache}, site={
        **install(live, cert=old.cert, key=old.key), "access_log": "files/log",
        "error_pages": {"404": "files/missing"}, "respond": 404,
        "routes": [{"exact": "/robots", "respond": {"file": "files/robots"},
                    "basic_auth": "files/users"}]})
    shutil.rmtree(files)
    files.write_text("no longer a folder")
    for identity in new, old:
        install(live, cert=identity.cert, key=identity.key)
        wait_until(lambda: served(proxy) == identity.der)
    assert proxy.get().text == "lost" and proxy.get("/robots").status == 401
    assert proxy.get("/robots", {"Authorization": "Basic YW5uOmE="}).text == "no robots"
    assert "files/missing" in proxy.reload().text


def is_admitted(proxy, identity):
    try:
        return proxy.get(context=proxy.lab.tls(identity=identity)).status == 200
    except (ssl.SSLError, ConnectionError):
        return False


def https_origin(lab, authority):
    """Answers with the name in its client's certificate."""
    identity, context = authority.issue("127.0.0.1"), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(identity.cert, identity.key)
    context.load_verify_locations(authority.cert)
    context.verify_mode = ssl.CERT_OPTIONAL
    return lab.origin(lambda request: request.reply(str(request.socket.getpeercert())), tls=context)


def test_pool_takes_up_renewed_files_and_keeps_its_own_beside_a_bad_pair(lab):
    inside, live = Authority(lab.folder, "inside"), lab.folder / "live"
    old, new = inside.issue("old-proxy"), inside.issue("new-proxy")
    pool = {"ca": inside.cert, **install(live, cert=old.cert, key=old.key)}
    proxy = lab.proxy(https_origin(lab, inside), site={"pool": pool}, proxy=QUICK)
    install(live, cert=new.cert, key=old.key)
    wait_until(lambda: held_back(proxy) == 1)
    assert "old-proxy" in proxy.get().text
    install(live, cert=new.cert, key=new.key)
    wait_until(lambda: "new-proxy" in proxy.get().text)
    assert held_back(proxy) == 0


def test_pool_follows_the_systems_authorities(lab):
    inside, live = Authority(lab.folder, "inside"), lab.folder / "live"
    proxy = lab.proxy(https_origin(lab, inside), proxy=QUICK, environment={
        "SSL_CERT_FILE": str(install(live, all=lab.ca.cert)["all"])})
    assert proxy.get().status == 502
    install(live, all=inside.cert)
    wait_until(lambda: proxy.get().status == 200)


def test_listed_intermediates_count_unless_their_root_has_revoked_them(lab):
    root = Authority(lab.folder, "root")
    good, revoked = (Authority(lab.folder, name, parent=root) for name in ("good", "revoked"))
    below = Authority(lab.folder, "below", parent=revoked)
    every, listed = (root, good, revoked, below), lab.folder / "listed.pem"
    listed.write_bytes(b"".join(one.cert.read_bytes() for one in every))
    crls = [root.crl(revoked), good.crl(), revoked.crl(), below.crl()]
    proxy = lab.proxy(lab.origin(), site={"client_ca": listed, "client_crl": crls})
    assert [is_admitted(proxy, one.issue("client")) for one in every] == [True, True, False, False]
    gone, late = good.issue("gone"), good.issue("late", lifetime=-HOUR)
    good.crl(gone)
    assert proxy.reload().status == 200
    assert not is_admitted(proxy, gone) and not is_admitted(proxy, late)


UPGRADE = "Connection: upgrade\r\nUpgrade: x\r\n\r\n"


def echo_or_stream(request):
    if "Upgrade" not in request.headers:
        request.head(headers={"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"})
        request.send(chunk("data: 1\n\n"))
        return request.wait_for_close()
    request.head(101, {"Connection": "upgrade", "Upgrade": "x"})
    for piece in iter(request.reader.read1, b""):
        request.send(piece)


def echo(peer):
    while piece := peer.recv(99):
        peer.sendall(piece)


def echoes(connection):
    connection.send("x")
    return connection.reader.read(1) == b"x"


def test_new_crl_ends_the_tunnels_and_streams_of_its_clients_alone(lab):
    clients = Authority(lab.folder, "clients")
    alice, mallory = clients.issue("alice"), clients.issue("mallory")
    policy = install(lab.folder / "live", client_ca=clients.cert, client_crl=clients.crl())
    proxy = lab.proxy(proxy={**QUICK, "sites": [
        lab.site(lab.origin(echo_or_stream), **policy),
        lab.site(lab.origin(echo, raw=True), hosts="a.test", **policy)]})

    def begin(identity):
        connection = proxy.connect(lab.tls(identity=identity))
        connection.send("GET / HTTP/1.1\r\nHost: localhost\r\n")
        return connection

    def tunnels(identity):
        upgraded, raw = begin(identity), proxy.connect(lab.tls(identity=identity), host="a.test")
        upgraded.send(UPGRADE)
        assert upgraded.response().status == 101 and echoes(upgraded) and echoes(raw)
        return [upgraded, raw]
    unfinished, stream = begin(mallory), begin(mallory)
    stream.send("\r\n")
    events = stream.response()
    kept, barred = tunnels(alice), tunnels(mallory)

    more = lab.folder / "more.pem"
    more.write_bytes(clients.cert.read_bytes() + lab.ca.cert.read_bytes())
    install(lab.folder / "live", client_ca=more, client_crl=clients.crl(mallory))
    assert all(connection.is_closed() for connection in barred)
    with pytest.raises((ConnectionError, ssl.SSLError)):
        events.read()
    unfinished.send(UPGRADE)
    with contextlib.suppress(ConnectionError, ssl.SSLError):  # refused, or let in and then cut
        assert unfinished.response().status == 421 or unfinished.is_closed()
    assert all(map(echoes, kept))


def test_reload_withdraws_trust_from_an_open_connection(lab):
    origin = lab.origin(lambda request: request.reply(request.headers["X-Forwarded-For"]))
    proxy = lab.proxy(origin, start=False)
    listener = proxy.config["proxy"]["listen"][0]
    listener["forwarded_for_from"] = "127.0.0.1"
    connection, claim = proxy.start().connect(), {"X-Forwarded-For": "192.0.2.1"}
    assert connection.get("/", claim).text == "192.0.2.1, 127.0.0.1"
    del listener["forwarded_for_from"]
    assert proxy.reload().status == 200
    assert connection.get("/", claim).text == "127.0.0.1"


def test_idle_connections_keep_no_old_settings_alive(lab):
    padding = {"set": {f"X-{number}": "x" * 4000 for number in range(64)}}
    proxy = lab.proxy(lab.origin(), site={"pool": {"max_idle": 0}, "routes": [
        {"path": "/unused/", "response_headers": padding}]})
    connections = []
    for number in range(20):
        connections.append(proxy.connect())
        assert connections[-1].get().status == 200
        assert proxy.admin("POST", "/v1/reload", b"").status == 200
        if number == 4:
            settled = proxy.resident_bytes()
    assert SANITIZED or proxy.resident_bytes() - settled < 5 << 20
    assert all(connection.get().status == 200 for connection in connections)
