"""Sites from included files, on some listeners only, and names that no site has."""
import json
import shutil
import ssl

import pytest

from harness.client import Connection
from harness.node import run
from harness.waiting import wait_until


def named(lab, name, **changes):
    origin = lab.origin(
        lambda request: request.reply(name, headers={"Cache-Control": "max-age=99"}))
    return lab.site(origin, **changes)


def save(path, value):
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(value, default=str, indent=1))


def test_included_sites_follow_reloads_but_not_renewals(lab):
    sites = lab.folder / "sites"
    identity = lab.ca.issue("a.test")
    save(sites / "a.yaml", named(lab, "a", hosts=["a.test"], cert="a.pem", key="a.key"))
    shutil.copy(identity.cert, sites / "a.pem")
    shutil.copy(identity.key, sites / "a.key")
    save(sites / "more.yaml", [named(lab, "one", hosts=["one.x.test"]), {"include": "../deep"}])
    save(lab.folder / "deep", named(lab, "two", hosts=["two.x.test"]))
    (sites / "empty.yaml").write_text("# nothing yet\n")
    proxy = lab.proxy(proxy={"renewal_check": "20ms", "sites": [
        named(lab, "own"), {"include": "sites/*.yaml"}, {"include": "sites/*.none"}]})
    assert [proxy.get(host=host).text for host in ("a.test", "one.x.test", "two.x.test")] == [
        "a", "one", "two"]

    save(sites / "b.yaml", named(lab, "b", hosts=["b.test"]))
    (sites / "more.yaml").write_text("half: [written")
    shutil.copy(lab.identity.key, sites / "a.key")
    shutil.copy(lab.identity.cert, sites / "a.pem")
    wait_until(lambda: ("DNS", "b.test") in proxy.connect(host="a.test").socket.getpeercert()[
        "subjectAltName"], "the renewal")
    assert [proxy.get(host=host).text for host in ("one.x.test", "b.test")] == ["one", "own"]
    assert "sites/more.yaml:" in proxy.reload().text

    (sites / "more.yaml").unlink()
    assert proxy.reload().status == 200
    assert [proxy.get(host=host).text for host in ("one.x.test", "b.test")] == ["own", "b"]


@pytest.mark.parametrize("item, content, words", [
    ({}, "# a\nhosts: a.test\norigns: x\n", "sites/a.yaml:3:1: unknown key 'origns'"),
    ({}, "origins: http://a\ncert: absent.pem\n", "sites/a.yaml:2:7: "),
    ({}, "hosts: localhost\norigins: http://a\n", 'already has "localhost" ('),
    ({}, "include: a.yaml", "does one include itself?"),
    ({}, "{origins: 'http://a', listen: 1}", "sites/a.yaml:1:31: listen: proxy.listen has no 1;"),
    ({"include": "sites/b.yaml"}, "", "include: cannot read"),
    ({"include": "absent/*.yaml"}, "", "include: cannot read the folder"),
    ({"hosts": "a.test"}, "", "include: it stands alone")])
def test_faults_name_the_included_file(lab, item, content, words):
    (lab.folder / "sites").mkdir()
    (lab.folder / "sites/a.yaml").write_text(content)
    node = lab.proxy(start=False, proxy={
        "sites": [lab.site("http://127.0.0.1:1"), {"include": "sites/*.yaml", **item}]})
    node.write_config()
    done = run("check", "-c", node.config_path)
    assert done.returncode == 2 and words in done.stderr


def test_unknown_host_is_rejected(lab):
    proxy = lab.proxy(lab.origin(), proxy={"unknown_host": "reject"})
    assert proxy.get().status == 200
    for name in ("a.test", "127.0.0.1"):
        with pytest.raises(ssl.SSLError, match="(?i)unrecognized.name"):
            proxy.connect(host=name)
    assert proxy.get("/", {"Host": "a.test"}).status == 421
    assert proxy.connect_plain(host="a.test").get().status == 421
    nameless = proxy.connect_plain()
    nameless.send("GET / HTTP/1.0\r\n\r\n")
    assert nameless.response().status == 421

    proxy.site["hosts"].append("127.0.0.1")
    assert proxy.reload().status == 200
    assert proxy.get(host="127.0.0.1").status == 200


def test_site_is_unknown_on_other_listeners(lab):
    outer, inner = lab.port(), lab.port()
    proxy = lab.proxy(proxy={"listen": [f"127.0.0.1:{outer}", f"127.0.0.1:{inner}"], "sites": [
        named(lab, "admin", hosts=["a.test"], listen=f"127.0.0.1:{inner}"),
        named(lab, "inside", listen=inner), named(lab, "outside", listen=[outer])]})

    def get(port, name, host=None):
        with Connection(port, lab.context, name) as connection:
            return connection.get("/", {"Host": host or name})
    for _ in range(2):  # the second time from the cache
        assert [get(port, name).text for port in (inner, outer) for name in (
            "a.test", "localhost")] == ["admin", "inside", "outside", "outside"]
    assert get(outer, "localhost", "a.test").text == "outside"

    proxy.config["proxy"]["unknown_host"] = "reject"
    assert proxy.reload().status == 200
    assert get(outer, "localhost", "a.test").status == 421
    with pytest.raises(ssl.SSLError):
        get(outer, "a.test")
