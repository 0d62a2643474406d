/* The ClientHello peek, and sessions as they are stored. The parts: a stored session; then a
 * hello's session ID, and its extensions for the name, versions, pre-shared key, ticket and ALPN.
 */
#include "proxy/tls/hello.h"
#include "proxy/tls/session.h"
#include "tests/fuzz/fuzz.h"

static bool sessions_equal(const session *a, const session *b) {
    return tls_digest_equal(&a->binding, &b->binding) &&
           memcmp(a->handle, b->handle, sizeof a->handle) == 0 && a->epoch == b->epoch &&
           a->born_ms == b->born_ms && a->ends_ms == b->ends_ms &&
           span_equal(a->client.leaf, b->client.leaf);
}

static void try_session(span bytes, bool has_keys) {
    session state, again;
    session_keys keys = {0}, keys_again = {0};
    if (!session_decode(bytes, &state, has_keys ? &keys : NULL))
        return;
    ASSERT(fuzz_lies_within(keys.secret, bytes) && fuzz_lies_within(state.client.leaf, bytes) &&
           fuzz_lies_within(state.client.issuers, bytes));
    buffer encoded = {0};
    session_encode(&state, has_keys ? &keys : NULL, &encoded);
    ASSERT(session_decode(buffer_span(&encoded), &again, has_keys ? &keys_again : NULL));
    ASSERT(sessions_equal(&state, &again) && span_equal(keys.secret, keys_again.secret));
    buffer_free(&encoded);

    session_terms terms = {state.binding, NULL, 7200000, 1700000000000};
    if (session_judge(&state, &terms) == RESUMPTION_ACCEPTED)
        ASSERT(terms.now_ms < state.ends_ms && terms.now_ms < state.born_ms + terms.lifetime_ms);
    terms.binding.bytes[0] ^= 1;
    ASSERT(session_judge(&state, &terms) == RESUMPTION_OTHER_SITE);
}

static void try_hello(const hello_fields *hello) {
    char room[HELLO_NAME_MAX];
    span name = hello_server_name(hello, room);
    ASSERT(fuzz_lies_within(name, span_make(room, sizeof room)));
    for (size_t i = 0; i < name.size; i++)
        ASSERT(name.data[i] == ascii_lower(hello->server_name.data[5 + i]));

    for (int has_tls_1_3 = 0; has_tls_1_3 < 2; has_tls_1_3++) {
        span identity = hello_find_offer(hello, has_tls_1_3).identity;
        ASSERT(fuzz_lies_within(identity, hello->session_id) ||
               fuzz_lies_within(identity, hello->session_ticket) ||
               (has_tls_1_3 && fuzz_lies_within(identity, hello->pre_shared_key)));
    }
}

static void try_protocols(span offered) {
    ASSERT(fuzz_lies_within(hello_choose_protocol(offered, true), offered));
    span chosen = hello_choose_protocol(offered, false);
    ASSERT(chosen.size == 0 || span_starts_with(chosen, SPAN("http/1.")));
}

static void run(memory_arena *arena, span input) {
    span stored = fuzz_part(arena, &input);
    try_session(stored, true);
    try_session(stored, false);

    hello_fields hello;
    hello.session_id = fuzz_part(arena, &input);
    hello.server_name = fuzz_part(arena, &input);
    hello.supported_versions = fuzz_part(arena, &input);
    hello.pre_shared_key = fuzz_part(arena, &input);
    hello.session_ticket = fuzz_part(arena, &input);
    try_hello(&hello);
    try_protocols(fuzz_part(arena, &input));
}

const fuzz_target fuzzed = {.run = run};
