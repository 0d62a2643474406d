"""The release's configs pass `tlsfarm check` in this tree's program."""
import json
import os
import re

import pytest

from builds import NEW, OLD, OLD_TREE
from harness.node import run

DEPLOY = OLD_TREE / "deploy"
EXAMPLES = [*sorted(DEPLOY.glob("examples/*.yaml")), DEPLOY / "docker/member.yaml",
            DEPLOY / "docker/balancer.yaml", DEPLOY / "kubernetes/config/tlsfarm.yaml"]
ENVIRONMENT = {"ADDRESS": "192.0.2.11", "POD_IP": "192.0.2.11", "HOSTNAME": "localhost"}


def assert_both_accept(lab, text):
    config = lab.folder / "config.yaml"
    config.write_text(text)
    for binary in OLD, NEW:
        done = run("check", "-c", config, binary=binary, env={**os.environ, **ENVIRONMENT})
        assert done.returncode == 0, f"{binary}:\n{done.stderr}"


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: str(path.relative_to(DEPLOY)))
def test_example(lab, path):
    text = re.sub(r"/(var/\w+|run)/tlsfarm", str(lab.folder), path.read_text())
    files = {"key_file": lab.key_file, "token_file": lab.token_file, "cert": lab.identity.cert,
             "key": lab.identity.key, "client_ca": lab.ca.cert}
    for key, file in files.items():
        text = re.sub(rf"\b{key}: \S+", f"{key}: {file}", text)
    assert_both_accept(lab, text)


def reference():
    """{section: [(key, type, default)]} from the release's config reference."""
    page = (OLD_TREE / "docs/configuration.md").read_text().replace("`", "")
    return {title.replace("Top level", ""): re.findall(r"^\| ([a-z]\w*) \| (.*?) \| (.*?) \|",
                                                       table, re.M)
            for title, table in re.findall(r"^##+ ([^\n]*)\n(.*?)(?=^#|\Z)", page, re.M | re.S)}


def filled(sections, section, samples):
    """Every key of a section, with its sample if it has one and else its default. A sample is
    found by the end of the key's full name, or by its type. A sample of None leaves the key out."""
    config = {}
    for key, kind, default in sections[section]:
        name = f"{section}.{key}".lstrip(".")
        endings = [ending for ending in samples if f".{name}".endswith(f".{ending}")]
        if endings:
            config[key] = samples[max(endings, key=len)]
        elif kind == "section":
            config[key] = filled(sections, name, samples)
        elif kind == "list of section":
            config[key] = [filled(sections, f"{name}[]", samples)]
        elif default in ("", "required"):
            config[key] = samples[kind]
        else:
            config[key] = default.split(", ") if kind.startswith("list") else default
    return {key: value for key, value in config.items() if value is not None}


def samples_for(lab):
    secret = lab.folder / "secret"
    secret.write_text("secret\n")
    secret.chmod(0o600)
    return {
        "text": "sample", "integer": 8, "duration": "1m", "size": "1MiB", "path": "/sample",
        "list of text": ["X-Sample"], "list of name": ["sample"], "mapping": {"X-Other": "1"},
        "list of network": ["192.0.2.0/24"], "list of host name": ["localhost"],
        "user": "nobody", "group": "nogroup", "admin.listen": "127.0.0.1:9400",
        "agent_check.listen": "127.0.0.1:9401", "token_file": lab.token_file,
        "key_file": lab.key_file, "farm.listen": "127.0.0.1:7400", "advertise": "127.0.0.1:7400",
        "join": ["127.0.0.1:7402"], "multicast": "239.255.74.1:7401",
        "redis": "redis://127.0.0.1", "redis_password_file": secret, "passphrase_file": secret,
        "address": "127.0.0.1:8443", "balancer.listen": "127.0.0.1:8444",
        "backends[].health": "http://127.0.0.1:9400/ready", "origins": "https://127.0.0.1:8080",
        "cert": lab.identity.cert, "sites[].key": lab.identity.key,
        "pool.key": lab.identity.key, "ca": lab.ca.cert,
        "client_ca": lab.ca.cert, "ocsp": [], "client_crl": lab.ca.crl(), "skip_paths": ["/a"],
        "ciphers": ["TLS_AES_128_GCM_SHA256"], "groups": ["X25519"],
        "cache.path": "objects", "repository.path": "records", "access_log.path": "access.log"}


@pytest.mark.parametrize("left_out", [["redis", "redis_user", "redis_password_file"],
                                      ["multicast", "join", "repository"]],
                         ids=["repositories", "redis"])
def test_every_key_of_the_reference(lab, left_out):
    config = filled(reference(), "", {**samples_for(lab), **dict.fromkeys(left_out)})
    assert config["proxy"]["sites"][0]["routes"][0]["pool"]["health"]["rise"] == "2"
    assert_both_accept(lab, json.dumps(config, default=str, indent=1))
