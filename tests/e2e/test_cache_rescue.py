"""A body that the disk loses in mid-reply goes on from the origin, but never as two versions."""
import random

import pytest

from harness.caching import FRESH, Pages, outcome
from harness.films import Film
from harness.http1 import Cut

BODY = random.Random(2).randbytes(1 << 20)
CHANGED = b"changed" + BODY[7:]
DAMAGED_AT = 900_000


def store_and_damage(lab, origin):
    """Returns the proxy, stopped."""
    proxy = lab.proxy(origin, proxy={"cache": {"path": "objects", "size": "8MiB"}})
    body = proxy.get("/").body
    proxy.stop()
    with open(lab.folder / "objects/tlsfarm.pool", "r+b") as pool:
        pool.seek(pool.read().index(body[DAMAGED_AT:DAMAGED_AT + 32]))
        pool.write(bytes(32))
    return proxy


@pytest.mark.parametrize("first_tag, second_tag, second_body, first_byte, is_whole", [
    ('"1"', '"1"', BODY, 0, True),
    (None, None, BODY, 1000, True),
    ('"1"', '"2"', CHANGED, 0, False),
    ('W/"1"', 'W/"1"', CHANGED, 0, False),
], ids=["same tag", "same bytes in a range", "new tag", "new bytes under a weak tag"])
def test_lost_body(lab, first_tag, second_tag, second_body, first_byte, is_whole):
    pages = Pages(lab)
    pages.serve("/", BODY, {**FRESH, "ETag": first_tag} if first_tag else FRESH)
    proxy = store_and_damage(lab, pages.origin)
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


@pytest.mark.parametrize("is_poor_at_ranges", [False, True])
def test_only_the_rest_is_fetched_where_the_origin_can_send_it(lab, is_poor_at_ranges):
    film = Film(len(BODY))

    def answer(request):
        if is_poor_at_ranges and "Range" in request.headers:
            request.headers[:] = [("Range", "bytes=0-9")]
        film(request)
    proxy = store_and_damage(lab, lab.origin(answer)).start()
    assert proxy.get("/").body == film.bytes()
    assert film.asked[1:] == (["bytes=0-9", None] if is_poor_at_ranges else ["bytes=786432-"])
