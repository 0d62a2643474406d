#include "base/quic/stateless_reset.h"

#include "tests/unit/unit.h"

TEST(test_reset_is_shorter_than_its_trigger_and_ends_in_the_token) {
    const uint8_t token[QUIC_RESET_TOKEN_SIZE] = "the token's own";
    for (size_t trigger_size = 0; trigger_size < 60; trigger_size++) {
        quic_reset bytes;
        span reset = quic_reset_write(&bytes, token, trigger_size);
        CU_ASSERT_EQUAL(reset.size, trigger_size <= 21 ? 0 : MIN(trigger_size - 1, 43));
        CU_ASSERT(reset.size == 0 || (span_ends_with(reset, span_make(token, sizeof token)) &&
                                      (bytes.bytes[0] & 0xc0) == 0x40));
    }
}

TEST(test_resets_have_a_budget_for_each_second) {
    quic_reset_budget budget = {0};
    size_t taken = 0;
    while (quic_reset_budget_take(&budget, 5999))
        taken++;
    CU_ASSERT_EQUAL(taken, QUIC_RESETS_PER_SECOND);
    CU_ASSERT(quic_reset_budget_take(&budget, 6000));
}
