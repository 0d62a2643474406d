"""The manual's links lead somewhere, and its configs load."""
import re

import pytest
import yaml
from cryptography.hazmat.primitives.serialization import BestAvailableEncryption, pkcs12

from harness.lab import merged
from harness.node import ROOT, run

README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").rglob("*.md"))
CODE_BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.M | re.S)


def yaml_examples(page):
    """Each by its page and line."""
    text = page.read_text()
    return {f"{page.parent.name}/{page.name}:{len(text[:block.start()].splitlines()) + 1}": block[2]
            for block in CODE_BLOCK.finditer(text) if block[1] == "yaml"}


EXAMPLES = {place: text for page in PAGES for place, text in yaml_examples(page).items()}


def prose(page):
    return CODE_BLOCK.sub("", page.read_text())


def anchors(page):
    """As GitHub makes them of the headings."""
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
            for title in re.findall(r"^#+ (.*)", prose(page), re.M)}


def links(page):
    """The file and the anchor of each relative link."""
    text = re.sub(r"`[^`]*`", "", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor)
            for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text)]


def test_links_and_anchors_resolve():
    found = [(page, *link) for page in [README, *PAGES] for link in links(page)]
    assert found
    assert [f"{page.relative_to(ROOT)}: {target}#{anchor}" for page, target, anchor in found
            if not target.exists() or anchor and anchor not in anchors(target)] == []


def test_readme_lists_every_page():
    assert set(PAGES) - {target for target, _ in links(README)} == set()


def test_pages_that_the_source_mentions_exist():
    folders = [path for path in ROOT.iterdir()
               if path.is_dir() and path.name != "build" and not path.name.startswith(".")]
    mentions = {(str(path.relative_to(ROOT)), page.decode())
                for folder in folders for path in folder.rglob("*")
                if path.is_file() and path.suffix != ".pyc"
                for page in re.findall(rb"\bdocs/[\w/.-]+\.md", path.read_bytes())}
    assert mentions
    assert [(source, page) for source, page in mentions if not (ROOT / page).exists()] == []


@pytest.fixture(scope="module")
def stand_ins(shared_lab):
    """A file for each that an example may name, by a pattern for the name. The first match wins."""
    lab = shared_lab

    def written(name, content):
        (lab.folder / name).write_bytes(content)
        (lab.folder / name).chmod(0o600)
        return lab.folder / name

    ecdsa, rsa = lab.identity, lab.ca.issue("localhost", kind="rsa")
    bundle = pkcs12.serialize_key_and_certificates(
        b"site", ecdsa.private_key, ecdsa.certificate, None, BestAvailableEncryption(b"secret"))
    return {
        r"farm\.key": lab.key_file, r"rsa\.key": rsa.key, r"\.key": ecdsa.key,
        r"ca\.pem": lab.ca.cert, r"\.crl": lab.ca.crl(), r"rsa\.crt": rsa.cert,
        r"\.(crt|pem)": written("both.pem", ecdsa.cert.read_bytes() + ecdsa.key.read_bytes()),
        r"\.p12": written("site.p12", bundle), r"\.token": lab.token_file,
        r"\.(passphrase|password|html)": written("secret", b"secret\n"),
        r"\.htpasswd": written("users", b"ann:{PLAIN}secret\n")}


def with_local_files(value, stand_ins, folder):
    if isinstance(value, dict):
        return {key: with_local_files(item, stand_ins, folder) for key, item in value.items()}
    if isinstance(value, list):
        return [with_local_files(item, stand_ins, folder) for item in value]
    if not isinstance(value, str):
        return value
    files = [path for pattern, path in stand_ins.items() if re.search(pattern + "$", value)]
    return str(files[0]) if files else re.sub(r"^/\w+/(\w+)/tlsfarm/?", rf"{folder}/\1-", value)


def whole_config(text):
    """An example may be a list of sites, a site's keys, or a config that leaves out the keys that
    every proxy needs."""
    site = {"cert": "example.pem", "origins": "http://192.0.2.50:8080"}
    shown = yaml.safe_load(text)
    if isinstance(shown, list):
        shown = {"proxy": {"sites": shown}}
    elif text.startswith("# In a site:"):
        shown = {"proxy": {"sites": [{**site, **shown}]}}
    return merged({"proxy": {"listen": "0.0.0.0:443", "sites": [site]}}, shown)


@pytest.mark.parametrize("place", EXAMPLES)
def test_example_passes_check(stand_ins, tmp_path, place):
    config = with_local_files(whole_config(EXAMPLES[place]), stand_ins, tmp_path)
    (tmp_path / "example.yaml").write_text(yaml.safe_dump(config))
    (tmp_path / "sites").mkdir()
    (tmp_path / "sites/one.yaml").write_text(yaml.safe_dump(
        with_local_files(whole_config("{}")["proxy"]["sites"], stand_ins, tmp_path)))
    done = run("check", "-c", tmp_path / "example.yaml")
    errors = [line for line in done.stderr.splitlines() if "ngtcp2" not in line]
    assert (done.returncode, errors) == (0, [])
