#include "proxy/http3/frame_guard.h"

#include "tests/unit/unit.h"

#define ACK "\2\5\0\0\1"
#define CHALLENGE "\032abcdefgh"
#define NEW_ID(number) "\x18" number "\0\1i0123456789abcdef"

static uint8_t frames[256];

static guard_verdict check_packet(frame_guard *guard, decrypted_packet packet, span input,
                                  uint64_t now_ms) {
    packet.frames = memcpy(frames, input.data, input.size);
    packet.size = input.size;
    return frame_guard_check(guard, &packet, now_ms);
}

static guard_verdict check(frame_guard *guard, span input, uint64_t now_ms) {
    decrypted_packet next = {.space = SPACE_APPLICATION,
                             .number = guard->next_numbers[SPACE_APPLICATION]};
    return check_packet(guard, next, input, now_ms);
}

static guard_verdict check_numbered(frame_guard *guard, packet_space space, uint64_t number,
                                    span input) {
    return check_packet(guard, (decrypted_packet){.space = space, .number = number}, input, 0);
}

static bool passes_unchanged(frame_guard *guard, span input) {
    return check(guard, input, 0) == GUARD_PASSED && memcmp(frames, input.data, input.size) == 0;
}

TEST(test_ordinary_frames_pass_unchanged) {
    CU_ASSERT(passes_unchanged(&(frame_guard){0},
                               SPAN("\1\3\5\0\1\0\1\1\7\7\7\6\0\2ab\x11\0\x40\xff" NEW_ID("\1")
                                        CHALLENGE "\x0e\4\1\1x\0\0\x09\0rest")));
}

TEST(test_frame_that_is_cut_short_or_unknown_is_malformed) {
    span whole = SPAN(NEW_ID("\1"));
    for (size_t size = 1; size < whole.size; size++)
        CU_ASSERT_EQUAL(check(&(frame_guard){0}, span_first(whole, size), 0), GUARD_MALFORMED);
    CU_ASSERT_EQUAL(check(&(frame_guard){0}, SPAN("\x30"), 0), GUARD_MALFORMED);
    CU_ASSERT_EQUAL(check(&(frame_guard){0}, SPAN("\2\0\0\xff\xff\xff\xff\xff\xff\xff\xff\0"), 0),
                    GUARD_MALFORMED);
}

TEST(test_second_ack_of_a_packet_becomes_padding) {
    CU_ASSERT_EQUAL(check(&(frame_guard){0}, SPAN(ACK ACK "\1"), 0), GUARD_PASSED);
    CU_ASSERT(memcmp(frames, ACK "\0\0\0\0\0\1", 11) == 0);
}

TEST(test_each_connection_id_passes_once_in_any_order) {
    frame_guard guard = {0};
    CU_ASSERT(passes_unchanged(&guard, SPAN(NEW_ID("\3") NEW_ID("\1") NEW_ID("\x3f"))));
    CU_ASSERT_FALSE(passes_unchanged(&guard, SPAN(NEW_ID("\0"))));
    CU_ASSERT_FALSE(passes_unchanged(&guard, SPAN(NEW_ID("\1"))));
    CU_ASSERT_FALSE(passes_unchanged(&guard, SPAN(NEW_ID("\x3f"))));
    CU_ASSERT(passes_unchanged(&guard, SPAN(NEW_ID("\2") NEW_ID("\x41\0"))));
    CU_ASSERT_FALSE(passes_unchanged(&guard, SPAN(NEW_ID("\4")))); /* too old to tell */
}

TEST(test_repeated_id_is_still_acknowledged_but_leaves_a_probe_a_probe) {
    CU_ASSERT_EQUAL(check(&(frame_guard){0}, SPAN(NEW_ID("\0")), 0), GUARD_PASSED);
    CU_ASSERT_EQUAL(frames[0], 1);
    CU_ASSERT_EQUAL(check(&(frame_guard){0}, SPAN(NEW_ID("\0") CHALLENGE), 0), GUARD_PASSED);
    CU_ASSERT_EQUAL(frames[0], 0);
}

TEST(test_costly_frames_have_a_burst_and_a_rate) {
    frame_guard guard = {0};
    for (int i = 0; i < GUARD_COSTLY_FRAMES; i++)
        REQUIRE(check(&guard, SPAN(CHALLENGE), 0) == GUARD_PASSED);
    CU_ASSERT_EQUAL(check(&guard, SPAN(CHALLENGE), GUARD_COSTLY_PERIOD_MS), GUARD_PASSED);
    CU_ASSERT_EQUAL(check(&guard, SPAN(CHALLENGE), GUARD_COSTLY_PERIOD_MS), GUARD_FLOOD);
}

TEST(test_late_packet_loses_its_ack) {
    frame_guard guard = {0};
    CU_ASSERT_EQUAL(check_numbered(&guard, SPACE_APPLICATION, 7, SPAN("\1")), GUARD_PASSED);
    CU_ASSERT_EQUAL(check_numbered(&guard, SPACE_HANDSHAKE, 6, SPAN(ACK)), GUARD_PASSED);
    CU_ASSERT(memcmp(frames, ACK, 5) == 0);
    CU_ASSERT_EQUAL(check_numbered(&guard, SPACE_APPLICATION, 6, SPAN(ACK "\1")), GUARD_PASSED);
    CU_ASSERT(memcmp(frames, "\0\0\0\0\0\1", 6) == 0);
}

TEST(test_late_initial_packet_passes_only_before_the_first_ack) {
    frame_guard guard = {0};
    CU_ASSERT_EQUAL(check_numbered(&guard, SPACE_INITIAL, 2, SPAN("\1")), GUARD_PASSED);
    CU_ASSERT_EQUAL(check_numbered(&guard, SPACE_INITIAL, 0, SPAN("\1")), GUARD_PASSED);
    CU_ASSERT_EQUAL(check_numbered(&guard, SPACE_INITIAL, 3, SPAN(ACK)), GUARD_PASSED);
    CU_ASSERT_EQUAL(check_numbered(&guard, SPACE_INITIAL, 1, SPAN("\1")), GUARD_DROPPED);
}

TEST(test_id_in_a_late_packet_passes_when_it_is_sent_again) {
    frame_guard guard = {0};
    CU_ASSERT_EQUAL(check_numbered(&guard, SPACE_APPLICATION, 1, SPAN("\1")), GUARD_PASSED);
    CU_ASSERT_EQUAL(check_numbered(&guard, SPACE_APPLICATION, 0, SPAN(NEW_ID("\1"))),
                    GUARD_DROPPED);
    CU_ASSERT(passes_unchanged(&guard, SPAN(NEW_ID("\1"))));
}

TEST(test_new_paths_are_taken_up_to_a_number_of_ids) {
    frame_guard guard = {0};
    char id[] = NEW_ID("\0");
    decrypted_packet moved = {.space = SPACE_APPLICATION, .is_on_new_path = true};
    for (; moved.number <= GUARD_IDS_FOR_NEW_PATHS; moved.number++) {
        id[1]++;
        CU_ASSERT_EQUAL(check_packet(&guard, moved, span_make(id, sizeof id - 1), 0),
                        id[1] <= GUARD_IDS_FOR_NEW_PATHS ? GUARD_PASSED : GUARD_CANNOT_MIGRATE);
    }
    moved.number = 0;
    CU_ASSERT_EQUAL(check_packet(&guard, moved, SPAN("\1"), 0), GUARD_DROPPED);
    CU_ASSERT(passes_unchanged(&guard, SPAN("\1")));
}
