#include "proxy/peers/roster.h"

#include "tests/unit/proxy/cache/messages.h"

enum { NAMES = 4000 };

static cache_peer peer_numbered(uint64_t number) {
    return (cache_peer){.id = number,
                        .seed = number * 977,
                        .at = address_from_bytes(SPAN("\xc0\x00\x02\x01"), (uint16_t)number),
                        .joined_ms = (int64_t)number * 1000};
}

/* As proxy `own` sees a farm of those from 1 to `count`, which joined in that order. */
static peer_roster roster_of(uint64_t own, uint64_t count) {
    peer_roster roster = {.self = peer_numbered(own)};
    for (uint64_t number = 1; number <= count; number++) {
        cache_peer peer = peer_numbered(number);
        peer_roster_take(&roster, &peer);
    }
    return roster;
}

static uint64_t owner_id(const peer_roster *roster, uint64_t name) {
    const cache_peer *owner = peer_roster_owner(roster, span_make(&name, sizeof name));
    return owner ? owner->id : roster->self.id;
}

TEST(test_proxies_agree_on_owners_and_share_them_evenly) {
    peer_roster first = roster_of(1, 8), last = roster_of(8, 8);
    unsigned owned[9] = {0}, disputed = 0;
    for (uint64_t name = 0; name < NAMES; name++) {
        owned[owner_id(&first, name)]++;
        disputed += owner_id(&first, name) != owner_id(&last, name);
    }
    CU_ASSERT_EQUAL(disputed, 0);
    for (size_t id = 1; id <= 8; id++)
        CU_ASSERT(owned[id] > NAMES / 8 * 8 / 10 && owned[id] < NAMES / 8 * 12 / 10);
    peer_roster_free(&first);
    peer_roster_free(&last);
}

TEST(test_peer_that_is_down_moves_only_its_own_names) {
    peer_roster before = roster_of(1, 8), after = roster_of(1, 8);
    peer_roster_find(&after, 5)->is_down = true;
    for (uint64_t name = 0; name < NAMES; name++)
        CU_ASSERT_EQUAL(owner_id(&before, name) == 5,
                        owner_id(&before, name) != owner_id(&after, name));
    peer_roster_free(&before);
    peer_roster_free(&after);
}

TEST(test_former_owners_are_those_before_each_join_until_it_has_warmed) {
    peer_roster newest = roster_of(8, 8), earlier = roster_of(1, 7);
    for (uint64_t name = 0; name < NAMES; name++) {
        uint64_t ids[FORMER_OWNERS_MOST];
        span text = span_make(&name, sizeof name);
        size_t count = peer_roster_former_owners(&newest, text, 9000, ids);
        CU_ASSERT(count > 0 && ids[0] == owner_id(&earlier, name));
        for (size_t i = 1; i < count; i++)
            CU_ASSERT(ids[i] < ids[i - 1]);
        CU_ASSERT_EQUAL(peer_roster_former_owners(&newest, text, 8000 + PEER_WARMING_MS, ids), 0);
    }
    peer_roster_free(&newest);
    peer_roster_free(&earlier);
}

TEST(test_late_announcement_brings_back_no_peer_that_left) {
    peer_roster roster = roster_of(1, 2);
    cache_peer staying = peer_numbered(2), leaving = staying;
    leaving.is_leaving = true;
    CU_ASSERT_EQUAL(peer_roster_take(&roster, &leaving), ROSTER_CHANGED);
    CU_ASSERT_EQUAL(peer_roster_take(&roster, &staying), ROSTER_SAME);
    CU_ASSERT_FALSE(cache_peer_is_usable(peer_roster_find(&roster, 2)));
    CU_ASSERT_FALSE(peer_roster_expire(&roster, PEER_FORGET_MS - 1));
    CU_ASSERT(peer_roster_expire(&roster, PEER_FORGET_MS) && roster.others.count == 0);
    peer_roster_free(&roster);
}

TEST(test_roster_is_bounded) {
    peer_roster roster = roster_of(1, PEERS_MOST + 10);
    CU_ASSERT_EQUAL(roster.others.count, PEERS_MOST);
    peer_roster_free(&roster);
}

TEST(test_announcement_needs_no_common_clock_and_is_refused_when_cut_short) {
    cache_peer sent = peer_numbered(3), read;
    buffer bytes = {0};
    peer_announcement_write(&bytes, &sent, 5000);
    CU_ASSERT(peer_announcement_read(&read, buffer_span(&bytes), 100));
    CU_ASSERT(read.id == 3 && read.seed == sent.seed && address_equal(&read.at, &sent.at));
    CU_ASSERT_EQUAL(read.joined_ms, 100 - 2000);
    for (size_t size = 0; size < buffer_size(&bytes); size++)
        CU_ASSERT_FALSE(peer_announcement_read(&read, span_first(buffer_span(&bytes), size), 100));
    buffer_free(&bytes);
}
