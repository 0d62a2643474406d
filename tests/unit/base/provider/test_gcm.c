#include "base/provider/gcm.h"

#include "tests/unit/base/provider/both.h"
#include "tests/unit/unit.h"

#define KEY SPAN("sixteen byte key")
#define IV SPAN("twelve bytes")
#define UNCHANGED ((span){0})

static gcm_context *started(bool encrypts) {
    gcm_context *context = gcm_create(KEY.size);
    REQUIRE(context && gcm_init(context, encrypts, KEY, IV));
    return context;
}

TEST(test_context_is_under_half_of_openssls_960_bytes) {
    CU_ASSERT(sizeof(gcm_context) < 960 / 2);
}

TEST(test_steps_out_of_order_are_refused) {
    if (!has_our_gcm())
        return;
    uint8_t out[4];
    gcm_context *context = gcm_create(KEY.size);
    REQUIRE(gcm_init(context, true, UNCHANGED, IV));
    CU_ASSERT_FALSE(gcm_add_text(context, SPAN("text"), out)); /* no key */
    CU_ASSERT_FALSE(gcm_init(context, true, SPAN("short key"), IV));
    CU_ASSERT_FALSE(gcm_set_iv_size(context, 0) || gcm_set_iv_size(context, GCM_LONGEST_IV + 1));
    REQUIRE(gcm_init(context, true, KEY, UNCHANGED) && gcm_add_text(context, SPAN("text"), out));
    CU_ASSERT_FALSE(gcm_add_aad(context, SPAN("late")));
    CU_ASSERT(gcm_finish(context));

    REQUIRE(gcm_init(context, true, KEY, UNCHANGED));
    CU_ASSERT_FALSE(gcm_add_text(context, SPAN("text"), out)); /* it would reuse the IV */
    REQUIRE(gcm_init(context, false, UNCHANGED, IV) &&
            gcm_add_text(context, span_make(out, 4), out));
    CU_ASSERT_FALSE(gcm_finish(context)); /* the tag left from encrypting does not count */
    gcm_destroy(context);
}

TEST(test_message_ends_at_gcms_limit) {
    if (!has_our_gcm())
        return;
    uint8_t out[4];
    gcm_context *context = started(true);
    context->text_size = (UINT64_C(1) << 36) - 32 - 4;
    CU_ASSERT(gcm_add_text(context, SPAN("text"), out));
    CU_ASSERT_FALSE(gcm_add_text(context, SPAN("1"), out));
    gcm_destroy(context);
}

static bool seal_empty_record(gcm_context *context, uint8_t record[24]) {
    size_t size;
    return gcm_expect_record(context, SPAN("sequence\x17\3\3\0\x08")) &&
           gcm_transform_record(context, record, 24, &size);
}

TEST(test_records_need_a_fixed_iv_and_stop_before_a_nonce_repeats) {
    if (!has_our_gcm())
        return;
    uint8_t record[24];
    gcm_context *context = started(true);
    CU_ASSERT_FALSE(seal_empty_record(context, record));
    REQUIRE(gcm_set_fixed_iv(context, span_make("salt\xff\xff\xff\xff\xff\xff\xff\xff", SIZE_MAX)));
    context->records_sealed = UINT64_MAX - 2;
    CU_ASSERT(seal_empty_record(context, record) && record[7] == 0xff);
    CU_ASSERT(seal_empty_record(context, record));
    CU_ASSERT(memcmp(context->iv, "salt\0\0\0\0\0\0\0\0", 12) == 0);
    CU_ASSERT_FALSE(seal_empty_record(context, record));
    CU_ASSERT_FALSE(seal_empty_record(context, record));
    gcm_destroy(context);
}
