"""For `make test-image`: the Dockerfile, built by buildah on a base from scripts/debian-base."""
import json
import subprocess

import pytest
import yaml

from harness.node import ROOT

DOCKER = ROOT / "deploy/docker"


class Container:
    """Of a new image, in a store of its own. The vfs driver and chroot isolation work even inside
    another container."""

    def __init__(self, folder):
        self._buildah = ["buildah", "--storage-driver", "vfs", "--root", folder / "store",
                         "--runroot", folder / "state"]
        base = self.buildah("from", "scratch").strip()
        self.buildah("add", base, ROOT / "build/image-base.tar", "/")
        self.buildah("commit", "--rm", base, "localhost/base")
        self.buildah("build", "--isolation", "chroot", "--pull-never", "--build-arg",
                     "BASE=localhost/base", "-f", DOCKER / "Dockerfile", "-t", "tlsfarm", ROOT)
        self.name = self.buildah("from", "--pull-never", "localhost/tlsfarm").strip()
        self.config = json.loads(self.buildah("inspect", self.name))["OCIv1"]["config"]

    def buildah(self, *arguments):
        done = subprocess.run([*self._buildah, *arguments], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-8000:] + done.stderr[-8000:]
        return done.stdout

    def run(self, *command, options=()):
        """As the image's user."""
        return self.buildah("run", "--isolation", "chroot", *options, self.name, "--", *command)

    def tlsfarm(self, *arguments, **keywords):
        return self.run(*self.config["Entrypoint"], *arguments, **keywords)


@pytest.fixture(scope="module")
def container(tmp_path_factory):
    return Container(tmp_path_factory.mktemp("image"))


def test_image_runs_the_demo_without_root(container):
    assert container.run("id", "-u") == "10001\n"
    assert container.tlsfarm("demo", "--once").count("session resumed") == 2


def test_image_trusts_the_usual_authorities_and_speaks_http3(container):
    container.run("test", "-s", "/etc/ssl/certs/ca-certificates.crt")
    libraries = container.run("ldd", "/usr/bin/tlsfarm")
    assert "libngtcp2" in libraries and "libnghttp3" in libraries and "not found" not in libraries


def test_image_makes_the_secrets_of_the_compose_file(container):
    job = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"]["secrets"]
    there = ["--workingdir", job["working_dir"]]
    container.run(*job["entrypoint"], *job["command"], options=there)
    assert container.run("ls", options=there).split() == [
        "admin.token", "farm.key", "site.crt", "site.key"]
