#include "proxy/tls/session.h"

#include "base/core/cursor.h"
#include "proxy/tls/hello.h"

enum { FORMAT = 1, TIME_WIDTH = 6, CERTIFICATES_WIDTH = 3, FIXED_SIZE_MAX = 256 };
enum { CLOCK_SLACK_MS = 2000 };

tls_digest session_binding(span server_name, const client_policy *policy) {
    char input[TLS_DIGEST_SIZE + HELLO_NAME_MAX] = {0};
    ASSERT(server_name.size <= HELLO_NAME_MAX);
    if (policy)
        memcpy(input, policy->identity.bytes, TLS_DIGEST_SIZE);
    memcpy(input + TLS_DIGEST_SIZE, server_name.data, server_name.size);
    return tls_digest_of(span_make(input, TLS_DIGEST_SIZE + server_name.size));
}

uint64_t session_remaining_ms(const session *state, const session_terms *terms) {
    uint64_t ends_ms = MIN(state->ends_ms, state->born_ms + terms->lifetime_ms);
    return ends_ms > terms->now_ms ? MIN(ends_ms - terms->now_ms, terms->lifetime_ms) : 0;
}

resumption session_judge(session *state, const session_terms *terms) {
    /* It was made under a clock that is ahead. Its life then counts from now at the latest. */
    if (state->born_ms > terms->now_ms + CLOCK_SLACK_MS) {
        state->born_ms = terms->now_ms;
        state->ends_ms = MIN(state->ends_ms, terms->now_ms + terms->lifetime_ms);
    }
    if (!tls_digest_equal(&state->binding, &terms->binding))
        return RESUMPTION_OTHER_SITE; /* RFC 6066 §3, RFC 8446 §4.6.1 */
    if (terms->policy &&
        !client_policy_confirm(terms->policy, &state->client, (int64_t)(terms->now_ms / 1000)))
        return RESUMPTION_CLIENT_CERTIFICATE;
    return session_remaining_ms(state, terms) > 0 ? RESUMPTION_ACCEPTED : RESUMPTION_EXPIRED;
}

void session_encode(const session *state, const session_keys *keys, buffer *out) {
    const verified_chain *client = &state->client;
    buffer_reserve(out, FIXED_SIZE_MAX + client->leaf.size + client->issuers.size);
    buffer_append_integer(out, FORMAT, 1);
    if (keys) {
        buffer_append_integer(out, keys->version, 2);
        buffer_append_integer(out, keys->cipher, 2);
        buffer_append_integer(out, keys->has_extended_secret, 1);
        buffer_append_integer(out, keys->fragment_mode, 1);
        buffer_append_vector(out, keys->secret, 1);
    }
    buffer_append(out, tls_digest_span(&state->binding));
    buffer_append(out, span_make(state->handle, sizeof state->handle));
    buffer_append_integer(out, state->epoch, 8);
    buffer_append_integer(out, state->born_ms, TIME_WIDTH);
    buffer_append_integer(out, state->ends_ms, TIME_WIDTH);
    buffer_append_integer(out, client->leaf.size > 0, 1);
    if (client->leaf.size == 0)
        return;
    buffer_append(out, tls_digest_span(&client->revision));
    buffer_append_integer(out, (uint64_t)client->expires_s, TIME_WIDTH);
    buffer_append_vector(out, client->issuers, CERTIFICATES_WIDTH);
    if (keys) /* a ticket has the leaf already */
        buffer_append_vector(out, client->leaf, CERTIFICATES_WIDTH);
}

bool session_decode(span bytes, session *state, session_keys *keys) {
    cursor at = cursor_over(bytes);
    *state = (session){0};
    if (cursor_integer(&at, 1) != FORMAT)
        return false;
    if (keys) {
        keys->version = (uint16_t)cursor_integer(&at, 2);
        keys->cipher = (uint16_t)cursor_integer(&at, 2);
        keys->has_extended_secret = cursor_integer(&at, 1);
        keys->fragment_mode = (uint8_t)cursor_integer(&at, 1);
        keys->secret = cursor_vector(&at, 1);
    }
    cursor_copy(&at, state->binding.bytes, TLS_DIGEST_SIZE);
    cursor_copy(&at, state->handle, sizeof state->handle);
    state->epoch = cursor_integer(&at, 8);
    state->born_ms = cursor_integer(&at, TIME_WIDTH);
    state->ends_ms = cursor_integer(&at, TIME_WIDTH);
    if (cursor_integer(&at, 1)) {
        cursor_copy(&at, state->client.revision.bytes, TLS_DIGEST_SIZE);
        state->client.expires_s = (int64_t)cursor_integer(&at, TIME_WIDTH);
        state->client.issuers = cursor_vector(&at, CERTIFICATES_WIDTH);
        if (keys)
            state->client.leaf = cursor_vector(&at, CERTIFICATES_WIDTH);
    }
    return !at.failed && at.rest.size == 0;
}
