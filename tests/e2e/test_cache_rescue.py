"""A body that the disk loses in mid-reply goes on from the origin, but never as two versions."""
import random

import pytest

from harness.caching import FRESH, Pages, outcome
from harness.http1 import Cut

BODY = random.Random(2).randbytes(1 << 20)
CHANGED = b"changed" + BODY[7:]
DAMAGED_AT = 900_000


@pytest.mark.parametrize("first_tag, second_tag, second_body, first_byte, is_whole", [
    ('"1"', '"1"', BODY, 0, True),
    (None, None, BODY, 1000, True),
    ('"1"', '"2"', CHANGED, 0, False),
    ('W/"1"', 'W/"1"', CHANGED, 0, False),
], ids=["same tag", "same bytes in a range", "new tag", "new bytes under a weak tag"])
def test_lost_body(lab, first_tag, second_tag, second_body, first_byte, is_whole):
    pages = Pages(lab)
    pages.serve("/", BODY, {**FRESH, "ETag": first_tag} if first_tag else FRESH)
    proxy = lab.proxy(pages.origin, proxy={"cache": {"path": "objects", "size": "8MiB"}})
    proxy.get("/")
    proxy.stop()
    with open(lab.folder / "objects/tlsfarm.pool", "r+b") as pool:
        pool.seek(pool.read().index(BODY[DAMAGED_AT:DAMAGED_AT + 32]))
        pool.write(bytes(32))
    pages.serve("/", second_body, {**FRESH, "ETag": second_tag} if second_tag else FRESH)

    client = proxy.start().connect()
    client.ask("GET", "/", {"Range": f"bytes={first_byte}-"} if first_byte else None)
    answer = client.response()
    assert outcome(answer) == "hit"
    if is_whole:
        assert answer.body == BODY[first_byte:]
    else:
        with pytest.raises((Cut, OSError)):
            answer.read()
    assert proxy.metric("tlsfarm_cache_rescues_total") == 1
    assert proxy.get("/").body == second_body
