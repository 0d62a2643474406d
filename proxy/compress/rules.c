#include "proxy/compress/rules.h"

#include "proxy/cache/directives.h"
#include "proxy/message/digest_fields.h"

/* The whole response, of which the reply may be a part or a 304. */
typedef struct representation {
    span type, encoding;
    bool is_type_known;
    uint64_t size; /* or HTTP_LENGTH_UNKNOWN */
} representation;

/* From `bytes 0-9/100`. */
static uint64_t complete_length(const http_fields *fields) {
    span length = http_fields_get(fields, HTTP_CONTENT_RANGE);
    span_cut(&length, '/');
    uint64_t size;
    return span_to_u64(length, &size) ? size : HTTP_LENGTH_UNKNOWN;
}

static representation representation_of(const http_head *head, const stored_body *stored) {
    representation whole = {http_fields_get(&head->fields, HTTP_CONTENT_TYPE),
                            http_fields_get(&head->fields, HTTP_CONTENT_ENCODING), true,
                            head->content_length};
    if (head->status != 304 && head->status != 206)
        return whole;

    whole.is_type_known =
        whole.type.data && !span_starts_with_nocase(whole.type, SPAN("multipart/byteranges"));
    whole.size = stored ? stored->size : complete_length(&head->fields);
    if (stored && !whole.is_type_known) {
        whole.type = stored->content_type;
        whole.is_type_known = true;
    }
    if (stored && !whole.encoding.data)
        whole.encoding = stored->content_encoding;
    return whole;
}

/* RFC 9110 §7.7, RFC 9111 §5.2.1.6. */
static bool forbids_transforming(const http_fields *fields) {
    return http_fields_have_token(fields, HTTP_CACHE_CONTROL, SPAN("no-transform"));
}

static compress_verdict judge_response(const compress_case *reply) {
    const http_head *head = reply->head;
    if (head->status < 200 || head->status == 204 || head->status == 205 || head->status == 416)
        return PLAIN_STATUS;
    representation whole = representation_of(head, reply->stored);
    if (whole.encoding.size > 0)
        return PLAIN_ENCODED;
    if (forbids_transforming(&head->fields))
        return PLAIN_NO_TRANSFORM;
    if (http_type_is_event_stream(whole.type))
        return PLAIN_EVENT_STREAM;
    /* Where the type is unknown, a needless Vary does less harm than a missing one. */
    if (whole.is_type_known && !compress_options_list_type(reply->options, whole.type))
        return PLAIN_TYPE;
    return whole.size < MAX(reply->options->min_bytes, 1) ? PLAIN_SMALL : COMPRESS;
}

/* Whether a client that showed who it is still gets the reply that everybody gets. */
static bool is_same_for_all(const compress_case *reply, const directives *control,
                            bool has_credentials) {
    const http_fields *fields = &reply->head->fields;
    if (http_fields_have_token(fields, HTTP_VARY, SPAN("Cookie")) ||
        http_fields_have_token(fields, HTTP_VARY, SPAN("Authorization")) ||
        http_fields_have_token(fields, HTTP_VARY, SPAN("Client-Cert")) ||
        http_fields_have_token(fields, HTTP_VARY, SPAN("*")))
        return false;
    if (control->no_store || (reply->stored && reply->stored->is_keyed_by_client))
        return false;
    if (control->is_public || control->s_maxage_s > 0)
        return true;
    /* The cache keeps such a reply too, but the origin may confirm it for one user alone. */
    if (control->no_cache || control->max_age_s == 0)
        return false;
    return reply->stored || (!has_credentials && control->max_age_s > 0);
}

static bool is_personal(const compress_case *reply) {
    const request *req = reply->req;
    const http_fields *fields = &reply->head->fields;
    if (req->is_guarded || http_fields_find(fields, HTTP_SET_COOKIE) ||
        http_fields_have_token(fields, HTTP_CACHE_CONTROL, SPAN("private")))
        return true;
    directives control = directives_of_response(fields);
    if (control.is_private)
        return true;
    bool has_credentials =
        req->client.certificate.size > 0 || http_fields_find(&req->head.fields, HTTP_AUTHORIZATION);
    return (has_credentials || http_fields_find(&req->head.fields, HTTP_COOKIE)) &&
           !is_same_for_all(reply, &control, has_credentials);
}

compress_verdict compress_judge(const compress_case *reply, content_coding *coding) {
    compress_verdict verdict = judge_response(reply);
    if (verdict != COMPRESS)
        return verdict;
    if (reply->head->status == 206 || http_fields_find(&reply->head->fields, HTTP_CONTENT_RANGE))
        return PLAIN_RANGE;
    const http_fields *req_fields = &reply->req->head.fields;
    *coding = coding_choose(req_fields, &reply->options->codings);
    if (*coding == CODING_NONE || forbids_transforming(req_fields))
        return PLAIN_NOT_ACCEPTED;
    return !reply->options->personal && is_personal(reply) ? PLAIN_PERSONAL : COMPRESS;
}

void compress_add_vary(http_fields *fields, memory_arena *arena) {
    span name = http_name_text(HTTP_ACCEPT_ENCODING);
    if (http_fields_have_token(fields, HTTP_VARY, name) ||
        http_fields_have_token(fields, HTTP_VARY, SPAN("*")))
        return;
    /* In one line, since some caches read only the first. */
    span others = http_fields_joined(fields, arena, SPAN("Vary"));
    http_fields_set(fields, arena, HTTP_VARY,
                    others.size > 0 ? arena_join(arena, others, SPAN(", "), name) : name);
}

/* Empty if there is no tag. */
static span weakened_tag(const http_fields *fields, memory_arena *arena) {
    span tag = http_fields_get(fields, HTTP_ETAG);
    return tag.size == 0 || span_starts_with(tag, SPAN("W/"))
               ? tag
               : arena_join(arena, SPAN("W/"), SPAN(""), tag);
}

/* A strong tag would promise the origin's very bytes (RFC 9110 §8.8.1), and ranges are only ever
 * taken from those. */
static void disown_plain_bytes(http_fields *fields, memory_arena *arena) {
    span tag = weakened_tag(fields, arena);
    if (tag.size > 0)
        http_fields_set(fields, arena, HTTP_ETAG, tag);
    http_fields_remove(fields, HTTP_ACCEPT_RANGES);
    digest_fields_remove(fields);
}

void compress_mark_encoded(http_head *head, memory_arena *arena, content_coding coding,
                           uint64_t size) {
    disown_plain_bytes(&head->fields, arena);
    http_fields_set(&head->fields, arena, HTTP_CONTENT_ENCODING, coding_name(coding));
    head->content_length = size;
}

/* A cache updates only the response whose tag the 304 repeats (RFC 9111 §4.3.4). A client that
 * offers the strong tag holds the plain bytes, as a busy worker sends them. */
void compress_mark_not_modified(http_head *head, request *req) {
    span tag = http_fields_get(&head->fields, HTTP_ETAG);
    if (tag.size == 0 || span_starts_with(tag, SPAN("W/")) ||
        !http_fields_have_token(&req->head.fields, HTTP_IF_NONE_MATCH, tag))
        disown_plain_bytes(&head->fields, &req->arena);
}
