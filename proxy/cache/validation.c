#include "proxy/cache/validation.h"

#include "proxy/cache/freshness.h"
#include "proxy/message/digest_fields.h"

static bool tag_is_weak(span tag) {
    return span_starts_with(tag, SPAN("W/"));
}

/* RFC 9110 §8.8.3.2. */
static bool tags_match_weakly(span a, span b) {
    return a.size > 0 &&
           span_equal(span_after(a, tag_is_weak(a) ? 2 : 0), span_after(b, tag_is_weak(b) ? 2 : 0));
}

span validation_strong_tag(const http_fields *fields) {
    span tag = http_fields_get(fields, HTTP_ETAG);
    return tag_is_weak(tag) ? SPAN("") : tag;
}

static bool any_tag_matches(const http_fields *req_fields, span tag) {
    for (size_t i = 0; i < req_fields->count; i++) {
        if (req_fields->items[i].id != HTTP_IF_NONE_MATCH)
            continue;
        span rest = req_fields->items[i].value;
        for (span offered; http_list_next(&rest, &offered);)
            if (span_equal(offered, SPAN("*")) || tags_match_weakly(tag, offered))
                return true;
    }
    return false;
}

bool validation_is_not_modified(const http_fields *req_fields, const http_head *stored,
                                int64_t modified_s, int64_t now_ms) {
    if (stored->status < 200 || stored->status > 299)
        return false;                                     /* RFC 9110 §13.2.1 */
    if (http_fields_find(req_fields, HTTP_IF_NONE_MATCH)) /* §13.2.2: it takes precedence */
        return any_tag_matches(req_fields, http_fields_get(&stored->fields, HTTP_ETAG));
    int64_t since_s;
    return field_date(req_fields, HTTP_IF_MODIFIED_SINCE, now_ms, &since_s) &&
           modified_s <= since_s;
}

bool validation_client_has(const http_fields *req_fields, const http_head *response,
                           int64_t now_ms) {
    int64_t modified_s;
    if (!field_date(&response->fields, HTTP_LAST_MODIFIED, now_ms, &modified_s))
        modified_s = INT64_MAX;
    return validation_is_not_modified(req_fields, response, modified_s, now_ms);
}

/* RFC 9110 §13.1.5. */
bool validation_allows_range(const http_fields *req_fields, const http_fields *stored) {
    span condition = http_fields_get(req_fields, HTTP_IF_RANGE);
    if (!condition.data)
        return true;
    span tag = validation_strong_tag(stored);
    if (tag.size > 0 && span_equal(condition, tag))
        return true;

    /* §8.8.2.2: a date is strong only if the content cannot have changed again within its second.
     */
    int64_t modified_s, date_s;
    return span_equal(condition, http_fields_get(stored, HTTP_LAST_MODIFIED)) &&
           field_date(stored, HTTP_LAST_MODIFIED, 0, &modified_s) &&
           field_date(stored, HTTP_DATE, 0, &date_s) && modified_s < date_s;
}

void validation_remove_content_digests(http_fields *fields) {
    http_fields_remove_named(fields, SPAN("Content-MD5"));
    http_fields_remove_named(fields, SPAN("Content-Digest"));
}

void validation_remove_content_fields(http_fields *fields) {
    validation_remove_content_digests(fields);
    http_fields_remove(fields, HTTP_CONTENT_TYPE);
    http_fields_remove(fields, HTTP_CONTENT_ENCODING);
    http_fields_remove(fields, HTTP_CONTENT_RANGE);
    http_fields_remove_named(fields, SPAN("Content-Language"));
}

/* RFC 9110 §15.4.5. A length would have to be that of the 200 (§8.6), so none is given. */
void validation_make_not_modified(http_head *head) {
    head->status = 304;
    head->reason = SPAN("");
    head->content_length = HTTP_LENGTH_UNKNOWN;
    validation_remove_content_fields(&head->fields);
}

/* RFC 9111 §4.3.1. */
bool validation_add_conditions(http_fields *req_fields, memory_arena *arena,
                               const http_fields *stored) {
    span tag = http_fields_get(stored, HTTP_ETAG);
    span modified = http_fields_get(stored, HTTP_LAST_MODIFIED);
    if (tag.size == 0 && modified.size == 0)
        return false;
    http_fields_remove(req_fields, HTTP_IF_NONE_MATCH);
    http_fields_remove(req_fields, HTTP_IF_MODIFIED_SINCE);
    if (tag.size > 0)
        http_fields_add(req_fields, arena, HTTP_IF_NONE_MATCH, tag);
    if (modified.size > 0)
        http_fields_add(req_fields, arena, HTTP_IF_MODIFIED_SINCE, modified);
    return true;
}

/* RFC 9111 §4.3.5. */
static bool head_describes(const http_head *stored, const http_head *response) {
    static const http_name validators[] = {HTTP_ETAG, HTTP_LAST_MODIFIED};
    for (size_t i = 0; i < COUNT_OF(validators); i++)
        if (!span_equal(http_fields_get(&stored->fields, validators[i]),
                        http_fields_get(&response->fields, validators[i])))
            return false;
    return response->status == stored->status &&
           (response->content_length == HTTP_LENGTH_UNKNOWN ||
            response->content_length == stored->content_length);
}

validation_verdict validation_judge(const http_head *stored, const http_head *response,
                                    bool is_head) {
    if (response->status != 304)
        return is_head && head_describes(stored, response) ? VALIDATION_CONFIRMED
                                                           : VALIDATION_OTHER;

    /* RFC 9111 §4.3.4. Only one response was asked about, so a 304 that names none means it. */
    span tag = http_fields_get(&response->fields, HTTP_ETAG);
    span stored_tag = http_fields_get(&stored->fields, HTTP_ETAG);
    if (tag.size > 0 && stored_tag.size > 0)
        return tags_match_weakly(tag, stored_tag) ? VALIDATION_CONFIRMED : VALIDATION_MISTAKEN;
    int64_t modified_s, stored_modified_s;
    bool is_redated = field_date(&response->fields, HTTP_LAST_MODIFIED, 0, &modified_s) &&
                      field_date(&stored->fields, HTTP_LAST_MODIFIED, 0, &stored_modified_s) &&
                      modified_s != stored_modified_s;
    return is_redated ? VALIDATION_MISTAKEN : VALIDATION_CONFIRMED;
}

/* These fields describe the stored bytes, so a 304 does not update them. ETag is among them because
 * an origin that compresses on the fly may weaken the tag of its 200 but not of its 304. Vary is
 * among them because such an origin may also leave Accept-Encoding out of its 304's. */
static bool stays_as_stored(const http_field *field, const http_fields *stored) {
    return field->id == HTTP_CONTENT_ENCODING || field->id == HTTP_CONTENT_RANGE ||
           field->id == HTTP_VARY ||
           (field->id == HTTP_ETAG && http_fields_find(stored, HTTP_ETAG)) ||
           digest_fields_include(field->name);
}

static bool has_field_named(const http_fields *fields, span name) {
    for (size_t i = 0; i < fields->count; i++)
        if (span_equal_nocase(fields->items[i].name, name))
            return true;
    return false;
}

http_fields validation_update(memory_arena *arena, const http_fields *stored,
                              const http_fields *response) {
    http_fields updated = {0};
    for (size_t i = 0; i < stored->count; i++) {
        const http_field *field = &stored->items[i];
        if (stays_as_stored(field, stored) ||
            (field->id != HTTP_DATE && !has_field_named(response, field->name)))
            http_fields_append(&updated, arena, *field);
    }
    for (size_t i = 0; i < response->count; i++)
        if (!stays_as_stored(&response->items[i], stored))
            http_fields_append(&updated, arena, response->items[i]);

    span names = http_fields_joined(response, arena, http_name_text(HTTP_VARY));
    for (span name; http_list_next(&names, &name);)
        if (!http_fields_have_token(&updated, HTTP_VARY, name))
            http_fields_add(&updated, arena, HTTP_VARY, name);
    return updated;
}
