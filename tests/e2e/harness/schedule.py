"""Which tests a run has, and in what order. Each file goes whole to one of pytest's processes."""
import collections
import os

# With a number N here, only a sample runs; `make test` sets it for the run under the sanitizers.
SAMPLE_STEP = int(os.environ.get("TLSFARM_TEST_SAMPLE") or 1)

# These take longest, mostly in waiting. If one began last, the other processes would stand idle.
LONGEST_FILES = ["farm_network", "tls_sites", "drill", "redis", "farm_accidents", "second_tiers",
                 "redis_accidents", "repository", "upgrade", "status_page", "farm_clocks",
                 "rate_limits", "acme", "cache_peers_farm", "upgrade_failures", "upgrade_http3"]


def shares_its_nodes(test):
    return "shared_lab" in test.fixturenames and "lab" not in test.fixturenames


def sample(tests):
    """A sanitizer costs most where a process starts and ends. So the sample has every test that
    shares its nodes, and the first and then every Nth of each file's other tests."""
    seen, chosen = collections.Counter(), []
    for test in tests:
        if shares_its_nodes(test) or seen[test.path] % SAMPLE_STEP == 0:
            chosen.append(test)
        seen[test.path] += not shares_its_nodes(test)
    return chosen


def longest_first(tests):
    ranks = {f"test_{name}": rank for rank, name in enumerate(LONGEST_FILES)}
    return sorted(tests, key=lambda test: ranks.get(test.path.stem, len(ranks)))
