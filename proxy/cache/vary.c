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
 * and fails on one that is malformed, since the origin may read that in any way. With
 * `first_counts` it also fails if the first member is not the most wanted, since many origins read
 * no further. */
static bool append_preferences(buffer *out, span members, bool first_counts) {
    http_preference sorted[PREFERENCES_MOST];
    size_t count = 0;
    unsigned first_weight = 0;
    for (span member; http_list_next(&members, &member); count++) {
        http_preference next;
        if (count == PREFERENCES_MOST || !http_preference_parse(member, &next))
            return false;
        if (count == 0)
            first_weight = next.weight;
        if (first_counts && next.weight > first_weight)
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
    case HTTP_VIA: /* ours names the client's version of HTTP */
        return arena_decimal(&req->arena, req->head.version);
    case HTTP_X_REAL_IP:
        return req->remote_addr_text;
    default:
        return SPAN(""); /* scheme and host are in every name already */
    }
}

static char as_cgi_reads(char c) {
    return (char)(c == '_' || c == '.' ? '-' : ascii_lower(c));
}

bool vary_names_resemble(span a, span b) {
    if (a.size != b.size)
        return false;
    for (size_t i = 0; i < a.size; i++)
        if (as_cgi_reads(a.data[i]) != as_cgi_reads(b.data[i]))
            return false;
    return true;
}

/* In any other field a comma, and the spaces around it, may be part of the value. */
static bool is_list(http_name id, span name) {
    return id == HTTP_ACCEPT || id == HTTP_CACHE_CONTROL ||
           span_equal_nocase(name, SPAN("Accept-Charset")) ||
           span_equal_nocase(name, SPAN("Access-Control-Request-Headers")) ||
           span_equal_nocase(name, SPAN("Prefer"));
}

/* Byte for byte. The final comma is what stored selectors have for a value of one member. */
static void append_exactly(buffer *out, http_name id, span value) {
    if (id == HTTP_COOKIE || id == HTTP_AUTHORIZATION || value.size > PLAIN_VALUE_MOST) {
        vary_append_secret(out, value);
        return;
    }
    buffer_append(out, SPAN("="));
    buffer_append(out, value);
    buffer_append(out, value.size > 0 ? SPAN(",") : SPAN(""));
}

static void append_value(buffer *out, http_name id, span name, span value) {
    bool is_short = value.size <= PLAIN_VALUE_MOST;
    if (is_short && (id == HTTP_ACCEPT_ENCODING || id == HTTP_ACCEPT_LANGUAGE) &&
        append_preferences(out, value, id == HTTP_ACCEPT_LANGUAGE))
        return;
    if (is_short && is_list(id, name))
        append_members(out, value);
    else
        append_exactly(out, id, value);
}

/* For a field that came in several lines, or under a name that only resembles its own. Origins
 * differ on which line counts, so each stays apart. No value holds a CR. */
static void append_lines(buffer *out, http_name id, span name, const http_fields *fields) {
    for (size_t i = 0; i < fields->count; i++) {
        const http_field *field = &fields->items[i];
        if (!vary_names_resemble(field->name, name))
            continue;
        buffer_append(out, SPAN("\r"));
        if (!span_equal_nocase(field->name, name))
            buffer_append(out, field->name);
        buffer_append(out, SPAN(":"));
        append_exactly(out, id, field->value);
    }
}

static void append_field(buffer *out, span name, request *req, bool combines_lines) {
    http_name id = http_name_of(name);
    span added = value_added_by_proxy(id, req);
    if (added.size > 0)
        vary_append_secret(out, added);

    const http_fields *fields = &req->head.fields;
    span value = {0};
    size_t line_count = 0;
    bool has_look_alike = false;
    for (size_t i = 0; i < fields->count; i++) {
        if (vary_names_resemble(fields->items[i].name, name)) {
            value = fields->items[i].value;
            has_look_alike |= !span_equal_nocase(fields->items[i].name, name);
            line_count++;
        }
    }
    if (has_look_alike || (line_count > 1 && !combines_lines))
        append_lines(out, id, name, fields);
    else if (line_count > 0)
        append_value(out, id, name,
                     line_count == 1 ? value : http_fields_joined(fields, &req->arena, name));
    buffer_append(out, SPAN("\n"));
}

void vary_append_field(buffer *out, span name, request *req) {
    append_field(out, name, req, false);
}

static void append_selector(buffer *out, span names, request *req, bool combines_lines) {
    for (span name; http_list_next(&names, &name);)
        append_field(out, name, req, combines_lines);
}

void vary_append_selector(buffer *out, span names, request *req) {
    append_selector(out, names, req, false);
}

static void append_first_language(buffer *out, const request *req) {
    span languages = http_fields_get(&req->head.fields, HTTP_ACCEPT_LANGUAGE), first;
    if (!http_list_next(&languages, &first))
        return;
    span tag = span_first(span_trim(span_cut(&first, ';')), PLAIN_VALUE_MOST);
    append_preference(out, (http_preference){.token = tag, .weight = HTTP_WEIGHT_FULL});
}

void vary_narrow_selector(buffer *out, const http_fields *response, request *req) {
    if (http_fields_have_token(response, HTTP_VARY, http_name_text(HTTP_ACCEPT_LANGUAGE)) &&
        http_fields_joined(response, &req->arena, SPAN("Content-Language")).data)
        append_first_language(out, req);
}

static bool matches_as(span selector, span names, request *req, bool combines_lines,
                       bool *has_lines) {
    buffer own = {0};
    append_selector(&own, names, req, combines_lines);
    if (buffer_size(&own) < selector.size)
        append_first_language(&own, req); /* the selector may have been narrowed */
    bool matches = span_equal(buffer_span(&own), selector);
    *has_lines = !matches && buffer_size(&own) > 0 && span_has(buffer_span(&own), '\r');
    buffer_free(&own);
    return matches;
}

bool vary_matches(span selector, span names, request *req) {
    bool has_lines;
    return matches_as(selector, names, req, false, &has_lines) ||
           (has_lines && matches_as(selector, names, req, true, &has_lines));
}
