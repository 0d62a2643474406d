#include "proxy/http3/retry_token.h"

#include "tests/unit/unit.h"

static retry_verdict check(const retry_keys *keys, retry_terms terms, span token) {
    retry_bytes opened;
    span id;
    retry_verdict verdict = retry_token_check(keys, &terms, token, &opened, &id);
    if (verdict == RETRY_TOKEN_VALID)
        CHECK_SPAN(id, "the longest first ID");
    return verdict;
}

TEST(test_token_is_good_only_whole_and_for_its_client_id_and_time) {
    retry_keys keys = retry_keys_create(SPAN("0123456789abcdef"));
    address client, other;
    REQUIRE(address_from_host(&client, SPAN("192.0.2.1"), 1));
    REQUIRE(address_from_host(&other, SPAN("192.0.2.2"), 1));
    retry_bytes made;
    retry_terms terms = {&client, SPAN("id"), 5};
    span token = retry_token_make(&keys, &terms, SPAN("the longest first ID"), &made);

    terms.now_ms += RETRY_TOKEN_LIFETIME_MS;
    CU_ASSERT_EQUAL(check(&keys, terms, token), RETRY_TOKEN_VALID);
    CU_ASSERT_EQUAL(check(&keys, (retry_terms){&client, SPAN("id"), terms.now_ms + 1}, token),
                    RETRY_TOKEN_INVALID);
    CU_ASSERT_EQUAL(check(&keys, (retry_terms){&other, SPAN("id"), 5}, token), RETRY_TOKEN_INVALID);
    CU_ASSERT_EQUAL(check(&keys, (retry_terms){&client, SPAN("ID"), 5}, token),
                    RETRY_TOKEN_INVALID);
    for (size_t size = 0; size < token.size; size++)
        CU_ASSERT_NOT_EQUAL(check(&keys, terms, span_first(token, size)), RETRY_TOKEN_VALID);
    CU_ASSERT_EQUAL(check(&keys, terms, SPAN("another server's")), RETRY_TOKEN_ABSENT);
    retry_keys_free(&keys);
}
