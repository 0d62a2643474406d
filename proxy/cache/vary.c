#include "proxy/cache/vary.h"

#include "base/http/http_preference.h"

#include <openssl/sha.h>

#define PREFERENCES_MOST 32
#define PLAIN_VALUE_MOST 512

static bool token_precedes(span a, span b) {
    for (size_t i = 0; i < MIN(a.size, b.size); i++)
        if (ascii_lower(a.data[i]) != ascii_lower(b.data[i]))
            return ascii_lower(a.data[i]) < ascii_lower(b.data[i]);
    return a.size < b.size;
}

static void append_preference(buffer *out, http_preference choice) {
    char *text = buffer_reserve(out, choice.token.size);
    for (size_t i = 0; i < choice.token.size; i++)
        text[i] = ascii_lower(choice.token.data[i]);
    buffer_commit(out, choice.token.size);
    if (choice.weight != HTTP_WEIGHT_FULL) {
        buffer_append(out, SPAN(";"));
        buffer_append_decimal(out, choice.weight);
    }
    buffer_append(out, SPAN(","));
}

/* Case, order, spacing and the spelling of a weight mean nothing in these lists. Appends nothing
 * and fails on one that is malformed, since the origin may read that in any way. */
static bool append_preferences(buffer *out, span members) {
    http_preference sorted[PREFERENCES_MOST];
    size_t count = 0;
    for (span member; http_list_next(&members, &member); count++) {
        http_preference next;
        if (count == PREFERENCES_MOST || !http_preference_parse(member, &next))
            return false;
        size_t place = count;
        for (; place > 0 && token_precedes(next.token, sorted[place - 1].token); place--)
            sorted[place] = sorted[place - 1];
        sorted[place] = next;
    }
    buffer_append(out, SPAN("~"));
    for (size_t i = 0; i < count; i++)
        append_preference(out, sorted[i]);
    return true;
}

static void append_members(buffer *out, span members) {
    buffer_append(out, SPAN("="));
    for (span member; http_list_next(&members, &member);) {
        buffer_append(out, member);
        buffer_append(out, SPAN(","));
    }
}

void vary_append_secret(buffer *out, span value) {
    uint8_t digest[SHA256_DIGEST_LENGTH];
    SHA256((const uint8_t *)value.data, value.size, digest);
    buffer_append(out, SPAN("#"));
    buffer_append_hex(out, span_make(digest, sizeof digest));
}

static span value_added_by_proxy(http_name id, request *req) {
    const client_identity *client = &req->client;
    switch (id) {
    case HTTP_CLIENT_CERT:
    case HTTP_CLIENT_CERT_CHAIN:
        return client->certificate;
    case HTTP_TLSFARM_SESSION:
        return client->session_handle;
    case HTTP_X_FORWARDED_FOR:
    case HTTP_FORWARDED:
        return arena_join(&req->arena, req->forwarded_for, SPAN(","), client->peer_text);
    case HTTP_X_REAL_IP:
        return req->remote_addr_text;
    default:
        return SPAN(""); /* scheme and host are in every name already */
    }
}

void vary_append_field(buffer *out, span name, request *req) {
    http_name id = http_name_of(name);
    span added = value_added_by_proxy(id, req);
    if (added.size > 0)
        vary_append_secret(out, added);

    span value = http_fields_joined(&req->head.fields, &req->arena, name);
    if (value.data) {
        bool is_weighted = id == HTTP_ACCEPT_ENCODING || id == HTTP_ACCEPT_LANGUAGE;
        if (id == HTTP_COOKIE || id == HTTP_AUTHORIZATION || value.size > PLAIN_VALUE_MOST)
            vary_append_secret(out, value);
        else if (!is_weighted || !append_preferences(out, value))
            append_members(out, value);
    }
    buffer_append(out, SPAN("\n"));
}

void vary_append_selector(buffer *out, span names, request *req) {
    for (span name; http_list_next(&names, &name);)
        vary_append_field(out, name, req);
}
