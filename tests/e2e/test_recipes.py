"""Loads each recipe of docs/guides/recipes.md as it is written, with stand-ins for its
applications."""
import json
import re

import pytest
import yaml

from harness.caching import FRESH, HIT
from harness.node import ROOT
from harness.waiting import wait_until

PAGE = (ROOT / "docs/guides/recipes.md").read_text()
MAIN, *BLOCKS = re.findall(r"```yaml\n(.*?)```", PAGE, re.S)
RECIPES = dict(zip(re.findall(r"^## (.*)", PAGE, re.M), BLOCKS, strict=True))
UPGRADE = {"Connection": "Upgrade", "Upgrade": "websocket"}


def stand_in(port):
    """Answers with what it was sent. The two ports of authentication services act as those."""
    def handle(request):
        is_known = request.headers.get("Cookie") == "session=ann"
        if request.path == "/api/authz/forward-auth" and not is_known:
            back = "{}://{}{}".format(*(request.headers[f"X-Forwarded-{part}"]
                                        for part in ("Proto", "Host", "Uri")))
            request.reply("", 302, {"Location": f"https://auth.example.com/?rd={back}"})
        elif request.path in ("/api/authz/forward-auth", "/oauth2/auth"):
            request.reply("", 202 if is_known else 401,
                          {"Remote-User": "ann", "X-Auth-Request-User": "ann"})
        elif "Upgrade" in request.headers:
            request.head(101, {**UPGRADE, "X-Reached": f"{port} {request.target}"})
            request.close()
        else:
            request.reply(json.dumps({"at": f"{port} {request.target}", "size": len(request.read()),
                                      **dict(request.headers)}), headers=FRESH)
    return handle


class Recipe:
    """A proxy that runs the page's main config and one recipe, on the lab's ports and files."""

    def __init__(self, lab, title):
        text = RECIPES[title]
        hosts = re.findall(r"hosts: \[(.*)\]", text)
        self.host = hosts[-1]
        identity = lab.ca.issue(*hosts)
        (lab.folder / "example.pem").write_bytes(
            identity.cert.read_bytes() + identity.key.read_bytes())
        origins = {port: lab.origin(stand_in(port)).address
                   for port in set(re.findall(r"127\.0\.0\.1:(\d+)", text))}
        text = re.sub(r"127\.0\.0\.1:(\d+)", lambda found: origins[found[1]], text)
        (lab.folder / "sites").mkdir()
        (lab.folder / "sites/recipe.yaml").write_text(
            re.sub(r"/(etc|var/log)/tlsfarm", str(lab.folder), text))

        self.proxy = proxy = lab.proxy([], start=False)
        main = MAIN.replace("0.0.0.0:443", proxy.address).replace(
            "0.0.0.0:80", f"127.0.0.1:{proxy.plain_port}")
        proxy.config["proxy"] = {**yaml.safe_load(main)["proxy"], "drain_delay": "0s"}
        proxy.start()
        assert "warning" not in proxy.log.lower()
        assert proxy.connect_plain(host=self.host).get("/a").headers["Location"] == (
            f"https://{self.host}/a")

    def request(self, method, target, headers=None, body=None):
        return self.proxy.request(method, target, headers, body, host=self.host)

    def get(self, target, headers=None):
        return self.request("GET", target, headers)

    def reached(self, target, headers=None):
        """The application's port, and the target that it got."""
        return self.get(target, headers).json()["at"]

    def upgrade(self, target):
        with self.proxy.connect(host=self.host) as connection:
            connection.ask("GET", target, UPGRADE)
            return connection.response().headers["X-Reached"]

    def log_with(self, name, words):
        path = self.proxy.lab.folder / name
        wait_until(lambda: words in path.read_text(), f"{words!r} in {name}")
        return path.read_text()


def check_mastodon(site):
    got = site.get("/@ann").json()
    assert (got["at"], got["Host"], got["X-Forwarded-Proto"], got["X-Real-IP"]) == (
        "3000 /@ann", "social.example.com", "https", "127.0.0.1")
    assert site.upgrade("/api/v1/streaming?stream=user") == "4000 /api/v1/streaming?stream=user"
    assert "default-src 'none'" in site.get("/system/a.svg").headers["Content-Security-Policy"]
    wait_until(lambda: site.get("/packs/a.js").headers["Cache-Status"] == HIT, "a hit")
    assert site.request("POST", "/api/v2/media", {"Content-Length": 100 << 20}).status == 413


def check_gitea(site):
    assert site.reached("/ann/a/src/branch/fix%2Fone") == "3000 /ann/a/src/branch/fix%2Fone"
    pushed = site.request("POST", "/ann/a.git/git-receive-pack", body=bytes(2 << 20))
    assert pushed.json()["size"] == 2 << 20


def check_nextcloud(site):
    for service in ("carddav", "caldav"):
        response = site.request("PROPFIND", f"/.well-known/{service}")
        assert response.status == 301 and response.headers["Location"].endswith("/remote.php/dav/")
    moved = site.request("MOVE", "/remote.php/dav/files/ann/a%20b", {"Destination": "/c"})
    assert moved.json()["at"] == "8080 /remote.php/dav/files/ann/a%20b"
    assert moved.headers["Strict-Transport-Security"] == "max-age=15552000"
    assert site.upgrade("/push/ws") == "7867 /ws"


def check_vaultwarden(site):
    assert site.upgrade("/notifications/hub?access_token=secret").startswith("8000 ")
    assert [site.get(path).status for path in ("/admin", "/%61dmin/users", "/api/sync")] == [
        403, 403, 200]
    assert "secret" not in site.log_with("vaultwarden.log", "GET /notifications/hub 101")


def check_jellyfin(site):
    assert site.get("/Videos/1?api_key=secret", {"Range": "bytes=5-"}).json()["Range"] == "bytes=5-"
    assert "secret" not in site.log_with("jellyfin.log", "127.0.0.1 GET /Videos/1 200")
    assert site.upgrade("/socket") == "8096 /socket"


def check_grafana(site):
    assert site.get("/grafana?orgId=1").headers["Location"].endswith("/grafana/?orgId=1")
    assert site.reached("/grafana/d/a?b=c") == "3000 /d/a?b=c"
    assert site.upgrade("/grafana/api/live/ws") == "3000 /api/live/ws"
    assert site.reached("/grafanas") == "8080 /grafanas"


def check_authelia(site):
    assert site.get("/a?b").headers["Location"] == (
        "https://auth.example.com/?rd=https://app.example.com/a?b")
    assert site.proxy.get(host="auth.example.com").json()["at"] == "9091 /"
    got = site.get("/a", {"Cookie": "session=ann", "Remote-Groups": "admins"}).json()
    assert (got["at"], got["Remote-User"], got.get("Remote-Groups")) == ("8080 /a", "ann", None)
    assert "Remote-Email" not in site.get("/webhooks/a", {"Remote-Email": "a@example.com"}).json()


def check_oauth2_proxy(site):
    location = site.get("/a").headers["Location"]
    assert site.reached(location) == "4180 /oauth2/start?rd=https://app.example.com/a"
    assert site.get("/a", {"Cookie": "session=ann"}).json()["X-Auth-Request-User"] == "ann"


CHECKS = {"Mastodon": check_mastodon, "Gitea": check_gitea, "Nextcloud": check_nextcloud,
          "Vaultwarden": check_vaultwarden, "Jellyfin": check_jellyfin,
          "Grafana under a sub-path": check_grafana,
          "An application behind Authelia": check_authelia,
          "An application behind oauth2-proxy": check_oauth2_proxy}


@pytest.mark.parametrize("title", RECIPES)
def test_recipe_does_what_its_application_needs(lab, title):
    CHECKS[title](Recipe(lab, title))
