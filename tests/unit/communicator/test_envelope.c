#include "communicator/envelope.h"

#include "base/core/random.h"
#include "tests/unit/unit.h"

static bool opens(const farm_key *key, span datagram) {
    envelope header;
    envelope_ciphers ciphers = {0};
    char room[ENVELOPE_BODY_MAX];
    span body;
    bool ok = envelope_read(datagram, &header) &&
              envelope_open(&ciphers, key, &header, datagram, room, &body);
    if (ok)
        CHECK_SPAN(body, "secret");
    envelope_ciphers_clear(&ciphers);
    return ok;
}

static void check_opens_only_whole(bool is_hedged) {
    farm_key key = {{1}, 1}, other = {{2}, 1};
    envelope_ciphers ciphers = {0};
    char room[DATAGRAM_SIZE_MAX];
    memcpy(room + ENVELOPE_HEADER_SIZE, "secret", sizeof "secret");
    span sealed =
        envelope_seal(&ciphers, &key, &(envelope){1, {{7}}, LANE_GROUP, 5, is_hedged}, room, 6);
    envelope_ciphers_clear(&ciphers);

    CU_ASSERT(opens(&key, sealed) && !opens(&other, sealed));
    CU_ASSERT_PTR_NULL(memmem(sealed.data, sealed.size, "secret", 6));
    for (size_t i = 0; i < sealed.size; i++) {
        room[i] ^= 1;
        CU_ASSERT_FALSE(opens(&key, sealed));
        room[i] ^= 1;
        CU_ASSERT_FALSE(opens(&key, span_first(sealed, i)));
    }
}

TEST(test_datagram_opens_only_whole_and_under_its_key) {
    check_opens_only_whole(false);
    check_opens_only_whole(true);
}

TEST(test_hedged_datagrams_with_one_counter_share_no_key_stream) {
    farm_key key = {{1}, 1};
    envelope_ciphers ciphers = {0};
    char rooms[2][DATAGRAM_SIZE_MAX] = {0};
    enum { SIZE = 64 };
    rooms[1][ENVELOPE_HEADER_SIZE + SIZE - 1] = 1;
    for (size_t i = 0; i < 2; i++)
        envelope_seal(&ciphers, &key, &(envelope){1, {{7}}, LANE_GROUP, 5, true}, rooms[i], SIZE);
    envelope_ciphers_clear(&ciphers);
    CU_ASSERT(memcmp(rooms[0] + ENVELOPE_HEADER_SIZE, rooms[1] + ENVELOPE_HEADER_SIZE, 16) != 0);
}

TEST(test_window_accepts_each_recent_counter_exactly_once) {
    enum { COUNTERS = 200000 };
    static bool accepted[COUNTERS + 5000];
    replay_window window = {0};
    random_sequence dice = {1};
    uint64_t highest = 0;
    for (uint64_t front = 3000; front < COUNTERS; front += random_chance(&dice, 0.001) ? 2500 : 1) {
        uint64_t counter = front - random_below(&dice, random_chance(&dice, 0.5) ? 20 : 3000);
        bool is_recent = counter + REPLAY_WINDOW_BITS - 64 > highest;
        bool accepts = replay_window_accept(&window, counter);
        REQUIRE(accepted[counter] ? !accepts : accepts || !is_recent);
        accepted[counter] |= accepts;
        highest = MAX(highest, counter);
    }
}
