"""Runs http-cache-tests through a proxy with default settings but for `guess_lifetime`, which the
suite expects of a cache. Fails below the targets, and on any miss that
docs/internals/testing.md does not explain."""
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from harness.lab import Lab

HERE = Path(__file__).resolve().parent
TARGETS = {"required": 138, "optimal": 83}


def run_suite(suite):
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
        port = lab.port()
        proxy = lab.proxy(f"http://127.0.0.1:{port}", workers=2,
                          site={"hosts": ["127.0.0.1"], "cache": {"guess_lifetime": True}})
        done = subprocess.run(
            ["node", HERE / "drive.mjs", suite, str(port), f"https://{proxy.address}"],
            env={**os.environ, "NODE_EXTRA_CA_CERTS": str(lab.ca.cert)}, stdout=subprocess.PIPE,
            check=True, timeout=300)
    return {test["id"]: test for test in json.loads(done.stdout)}


def documented_reasons():
    """Maps each name in the manual's table of misses to its reason."""
    page = (HERE.parents[1] / "docs/internals/testing.md").read_text()
    section = page.split("\n## Cache conformance")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \| (.*) \|$", section, re.M)
    return {name: reason for names, reason in rows for name in re.findall("`(.*?)`", names)}


def failure(tests, name):
    """None for a pass. As on the suite's own pages, a test fails with those that it depends on."""
    for needed in tests[name]["needs"]:
        if needed not in tests or failure(tests, needed):
            return f"depends on {needed}"
    result = tests[name]["result"]
    return None if result is True else result[1]


def main(suite):
    tests, reasons = run_suite(suite), documented_reasons()
    is_good = True
    summary = ["| Tests | Passed | Of | Target |", "|---|---|---|---|"]
    for kind, target in TARGETS.items():
        names = [name for name, test in tests.items() if test["kind"] == kind]
        misses = [name for name in names if failure(tests, name)]
        for name in misses:
            reason = reasons.get(name)
            print(f"{kind} {name}: {failure(tests, name)}\n    {reason or 'NOT EXPLAINED'}")
            is_good &= reason is not None
        passed = len(names) - len(misses)
        is_good &= passed >= target
        summary.append(f"| {kind} | {passed} | {len(names)} | {target} |")
    print("", "With `cache.guess_lifetime: true`, which is not the default:", "", *summary,
          sep="\n")
    return 0 if is_good else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
