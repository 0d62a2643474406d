#include "proxy/http3/control_guard.h"

#include "tests/unit/unit.h"

/* Feeds `input` in bits of `step` bytes, and expects these pieces, each followed by a bar. */
static control_status check_pieces(span input, size_t step, span expected) {
    control_guard guard = {0};
    buffer pieces = {0};
    control_status status = CONTROL_WAIT;
    for (; input.size > 0 && status == CONTROL_WAIT; input = span_after(input, step)) {
        span bit = span_first(input, step), piece;
        while ((status = control_guard_next(&guard, &bit, &piece)) == CONTROL_READY) {
            buffer_append(&pieces, piece);
            buffer_append(&pieces, SPAN("|"));
        }
    }
    CU_ASSERT(span_equal(buffer_span(&pieces), expected));
    buffer_free(&pieces);
    control_guard_free(&guard);
    return status;
}

TEST(test_control_frames_come_whole_however_they_are_split) {
    for (size_t step = 1; step < 24; step++)
        CU_ASSERT_EQUAL(check_pieces(SPAN("\0\4\2\1\0\x21\3xyz\x80\x0f\7\0\4\0u=1"), step,
                                     SPAN("\0|\4\2\1\0|\x21\0|\x80\x0f\7\0\4\0u=1|")),
                        CONTROL_WAIT);
}

TEST(test_other_streams_pass_as_they_are) {
    CU_ASSERT_EQUAL(check_pieces(SPAN("\2\7\3xyz"), 99, SPAN("\2|\7\3xyz|")), CONTROL_WAIT);
}

TEST(test_control_frame_of_the_wrong_length_is_refused) {
    CU_ASSERT_EQUAL(check_pieces(SPAN("\0\7\2\0\0"), 99, SPAN("\0|")), CONTROL_MALFORMED);
    CU_ASSERT_EQUAL(check_pieces(SPAN("\0\4\1\1"), 99, SPAN("\0|")), CONTROL_MALFORMED);
    CU_ASSERT_EQUAL(check_pieces(SPAN("\0\4\x44\0"), 99, SPAN("\0|")), CONTROL_WAIT);
    CU_ASSERT_EQUAL(check_pieces(SPAN("\0\4\x44\1"), 99, SPAN("\0|")), CONTROL_TOO_LONG);
}
