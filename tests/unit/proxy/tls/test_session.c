#include "proxy/tls/session.h"

#include "proxy/tls/session_id.h"
#include "proxy/tls/ticket_key.h"
#include "tests/unit/unit.h"

/* As released: nodes of different versions exchange these. */
static const span version_1 = SPAN_INIT("\1"
                                        "\3\3\xc0\x2b\1\2\6secret"
                                        "binding-binding-binding-binding-"
                                        "handle--handle--"
                                        "\0\0\0\0\0\0\0\7"
                                        "\0\0\0\0\3\xe8"
                                        "\0\0\0\0\x13\x88"
                                        "\1"
                                        "revisionrevisionrevisionrevision"
                                        "\0\0\0\0\0\11"
                                        "\0\0\7issuers"
                                        "\0\0\4leaf");

TEST(test_version_1_record_is_read_and_written_unchanged) {
    session state;
    session_keys keys;
    REQUIRE(session_decode(version_1, &state, &keys));
    CU_ASSERT(keys.version == TLS1_2_VERSION && keys.cipher == 0xc02b);
    CU_ASSERT(keys.has_extended_secret && keys.fragment_mode == 2);
    CHECK_SPAN(keys.secret, "secret");
    CHECK_SPAN(span_make(state.handle, sizeof state.handle), "handle--handle--");
    CU_ASSERT(state.epoch == 7 && state.born_ms == 1000 && state.ends_ms == 5000);
    CU_ASSERT_EQUAL(state.client.expires_s, 9);
    CHECK_SPAN(state.client.issuers, "issuers");
    CHECK_SPAN(state.client.leaf, "leaf");

    buffer again = {0};
    session_encode(&state, &keys, &again);
    CU_ASSERT(span_equal(buffer_span(&again), version_1));
    buffer_free(&again);
}

TEST(test_record_that_is_cut_short_is_refused) {
    session state;
    session_keys keys;
    for (size_t size = 0; size < version_1.size; size++)
        CU_ASSERT_FALSE(session_decode(span_first(version_1, size), &state, &keys));
}

TEST(test_session_ends_at_the_earlier_of_its_own_end_and_the_present_lifetime) {
    session state = {.born_ms = 1000, .ends_ms = 5000};
    session_terms terms = {.lifetime_ms = 60000, .now_ms = 4999};
    CU_ASSERT_EQUAL(session_judge(&state, &terms), RESUMPTION_ACCEPTED);
    terms.now_ms = 5000;
    CU_ASSERT_EQUAL(session_judge(&state, &terms), RESUMPTION_EXPIRED);
    terms = (session_terms){.lifetime_ms = 2000, .now_ms = 3000};
    CU_ASSERT_EQUAL(session_judge(&state, &terms), RESUMPTION_EXPIRED);
}

TEST(test_session_from_a_clock_that_is_ahead_resumes_but_gains_no_time) {
    session state = {.born_ms = 9000, .ends_ms = 11000};
    session_terms terms = {.lifetime_ms = 2000, .now_ms = 8000};
    CU_ASSERT_EQUAL(session_judge(&state, &terms), RESUMPTION_ACCEPTED);
    CU_ASSERT_EQUAL(session_remaining_ms(&state, &terms), 2000);
}

TEST(test_session_is_bound_to_name_and_policy) {
    client_policy policy = {.identity = {{1}}, .is_optional = true};
    session state = {.binding = session_binding(SPAN("a.test"), NULL), .ends_ms = 9};
    tls_digest others[] = {session_binding(SPAN("b.test"), NULL), session_binding(SPAN(""), NULL),
                           session_binding(SPAN("a.test"), &policy)};
    for (size_t i = 0; i < COUNT_OF(others); i++)
        CU_ASSERT_EQUAL(session_judge(&state, &(session_terms){others[i], .lifetime_ms = 9}),
                        RESUMPTION_OTHER_SITE);
}

TEST(test_ids_are_recognised_under_either_secret_and_no_others) {
    session_id_generator generator;
    session_id_generator_init(&generator);
    generator.secrets = (dcache_secrets){{{1}}, 1};
    uint8_t name[32];
    span whole = span_make(name, sizeof name);
    session_id_generate(&generator, name, sizeof name);

    generator.secrets = (dcache_secrets){{{2}}, 1};
    CU_ASSERT_FALSE(session_id_is_ours(&generator, whole));
    generator.secrets = (dcache_secrets){{{2}, {1}}, 2};
    CU_ASSERT_TRUE(session_id_is_ours(&generator, whole));
    for (size_t i = 0; i < sizeof name; i++) {
        name[i] ^= 1;
        CU_ASSERT_FALSE(session_id_is_ours(&generator, whole));
        name[i] ^= 1;
        CU_ASSERT_FALSE(session_id_is_ours(&generator, span_first(whole, i)));
    }
    session_id_generator_free(&generator);
}

TEST(test_ticket_key_outlives_the_last_ticket_that_it_seals) {
    static const tls_session_options cases[] = {{.lifetime_ms = 1000},
                                                {.lifetime_ms = 86400000},
                                                {.lifetime_ms = 9000, .ticket_rotation_ms = 2000}};
    static const uint64_t rotations_ms[] = {500, 3600000, 2000};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        ticket_key_terms terms = ticket_key_terms_for(&cases[i]);
        CU_ASSERT_EQUAL(terms.rotation_ms, rotations_ms[i]);
        CU_ASSERT(terms.sealing_ms > terms.rotation_ms);
        CU_ASSERT(terms.record_ms >= terms.sealing_ms + cases[i].lifetime_ms);
    }
}
