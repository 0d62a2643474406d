#include "proxy/acme/authority.h"

#include "base/core/clock.h"
#include "proxy/acme/jws.h"
#include "proxy/acme/schedule.h"
#include "proxy/acme/web.h"

#include <stdio.h>

enum { MOST_BAD_NONCES = 20, BAD_NONCE_PAUSE_MS = 10 };
enum { FIRST_POLL_MS = 100, LONGEST_POLL_MS = 3000, POLL_LIMIT_MS = 5 * 60 * 1000 };

/* For all the answers in one conversation. An order for 100 names needs a few MiB. */
#define MOST_HELD_BYTES (32 * MIB)

bool authority_fail(authority *ca, acme_failure_kind kind, const char *format, ...) {
    acme_failure failure = {.kind = kind, .problem = ""};
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(failure.why.text, sizeof failure.why.text, format, arguments);
    va_end(arguments);
    ca->failure = failure;
    return false;
}

static const char *short_type(const json_t *problem) {
    const span prefix = SPAN("urn:ietf:params:acme:error:");
    const char *type = member_text(problem, "type");
    return span_starts_with(span_of(type), prefix) ? type + prefix.size : type;
}

bool authority_fail_with_problem(authority *ca, acme_failure_kind kind, const json_t *problem) {
    buffer text = {0};
    buffer_printf(&text, "%s: %s", short_type(problem), member_text(problem, "detail"));
    const json_t *parts = json_object_get(problem, "subproblems");
    for (size_t i = 0; i < json_array_size(parts); i++)
        buffer_printf(&text, "; %s", member_text(json_array_get(parts, i), "detail"));
    if (*member_text(problem, "instance")) /* where to agree to new terms (RFC 8555 §7.3.3) */
        buffer_printf(&text, "; see %s", member_text(problem, "instance"));
    authority_fail(ca, kind, "%s", problem ? buffer_text(&text) : "the authority gave no reason");
    ca->failure.problem = short_type(problem);
    buffer_free(&text);
    return false;
}

static bool fail_with_status(authority *ca, const char *url, unsigned status,
                             const authority_reply *reply) {
    acme_failure_kind kind = status >= 500 ? ACME_OUTAGE : ACME_REFUSED;
    if (status == 429 || strcmp(short_type(reply->document), "rateLimited") == 0)
        kind = ACME_RATE_LIMITED;
    if (*member_text(reply->document, "type"))
        authority_fail_with_problem(ca, kind, reply->document);
    else
        authority_fail(ca, kind, "%s answered with status %u", url, status);
    ca->failure.retry_after_ms = reply->retry_after_ms;
    return false;
}

/* About how much memory an answer takes once it is parsed. A few bytes of JSON can make a value
 * that takes hundreds. */
static size_t held_bytes_of(const web_reply *raw) {
    enum { BYTES_PER_VALUE = 256 };
    size_t size = 2 * raw->body.size;
    for (size_t i = 0; i < raw->body.size; i++)
        size += span_has(SPAN("{[,"), raw->body.data[i]) ? BYTES_PER_VALUE : 0;
    for (size_t i = 0; i < raw->head.fields.count; i++)
        size += 2 * (raw->head.fields.items[i].name.size + raw->head.fields.items[i].value.size);
    return size;
}

/* A URL is ASCII (RFC 3986 §2). Other bytes might not go into JSON, so they count as no URL. */
static const char *location_of(const web_reply *raw, memory_arena *arena) {
    const char *location = web_reply_field(raw, arena, SPAN("Location"));
    for (const char *at = location; *at; at++)
        if ((uint8_t)*at >= 0x80)
            return "";
    return location;
}

static bool exchange(authority *ca, web_request req, authority_reply *reply) {
    const span secure = SPAN("https://");
    if (span_starts_with(span_of(ca->plan->options.directory), secure) &&
        !span_starts_with(span_of(req.url), secure))
        return authority_fail(ca, ACME_REFUSED, "the authority gave \"%s\" for an https:// URL",
                              req.url);
    req.client = ca->plan->client;
    web_reply raw;
    fault why;
    if (!web_call(ca->writer.job, &req, &ca->arena, &raw, &why))
        return authority_fail(ca, ACME_OUTAGE, "%s", why.text);
    ca->held_bytes += held_bytes_of(&raw);
    if (ca->held_bytes > MOST_HELD_BYTES)
        return authority_fail(ca, ACME_OUTAGE, "the authority's answers take more than 32 MiB");

    json_t *document = json_loadb(raw.body.data, raw.body.size, 0, NULL);
    json_array_append_new(ca->documents, document);
    span retry_after = span_of(web_reply_field(&raw, &ca->arena, SPAN("Retry-After")));
    *reply = (authority_reply){document, raw.body, location_of(&raw, &ca->arena),
                               acme_parse_retry_after(retry_after, clock_wall_ms())};
    const char *nonce = web_reply_field(&raw, &ca->arena, SPAN("Replay-Nonce"));
    if (jws_is_base64url(nonce)) /* RFC 8555 §6.5.1 */
        ca->nonce = nonce;
    return raw.head.status / 100 == 2 || fail_with_status(ca, req.url, raw.head.status, reply);
}

bool authority_get(authority *ca, const char *url, authority_reply *reply) {
    return exchange(ca, (web_request){.method = "GET", .url = url}, reply);
}

static bool post_once(authority *ca, const char *url, const json_t *payload,
                      authority_reply *reply) {
    web_request for_nonce = {.method = "HEAD", .url = member_text(ca->directory, "newNonce")};
    if (!ca->nonce && !exchange(ca, for_nonce, reply))
        return false;
    if (!ca->nonce)
        return authority_fail(ca, ACME_OUTAGE, "%s gave no nonce", for_nonce.url);
    jws_header header = {url, ca->nonce, ca->account_url};
    ca->nonce = NULL;
    span body = jws_sign(&ca->arena, ca->account_key, &header, payload);
    return exchange(ca, (web_request){"POST", url, "application/jose+json", body, NULL}, reply);
}

bool authority_post(authority *ca, const char *url, json_t *payload, authority_reply *reply) {
    json_array_append_new(ca->documents, payload);
    for (uint64_t bad_nonces = 0; !post_once(ca, url, payload, reply); bad_nonces++) {
        if (strcmp(ca->failure.problem, "badNonce") != 0) /* RFC 8555 §6.5 */
            return false;
        ca->failure.kind = ACME_OUTAGE;
        if (bad_nonces == MOST_BAD_NONCES ||
            !job_sleep(ca->writer.job, bad_nonces * BAD_NONCE_PAUSE_MS, &ca->failure.why))
            return false;
    }
    return true;
}

bool authority_poll(authority *ca, const char *url, const char *waiting, authority_reply *reply) {
    uint64_t deadline_ms = clock_monotonic_ms() + POLL_LIMIT_MS, pause_ms = FIRST_POLL_MS;
    while (!reply->document || member_is(reply->document, "status", waiting)) {
        uint64_t asked_ms = reply->retry_after_ms;
        if (clock_monotonic_ms() + asked_ms > deadline_ms) {
            /* An authority that says when to come back is still at work on it. */
            authority_fail(ca, asked_ms > 0 ? ACME_OUTAGE : ACME_REFUSED, "%s is still %s", url,
                           waiting);
            ca->failure.retry_after_ms = asked_ms;
            return false;
        }
        if (!job_sleep(ca->writer.job, MAX(pause_ms, asked_ms), &ca->failure.why) ||
            !authority_post(ca, url, NULL, reply))
            return false;
        pause_ms = MIN(2 * pause_ms, LONGEST_POLL_MS);
    }
    return true;
}

bool authority_open(authority *ca) {
    ca->documents = json_array();
    ca->failure.problem = "";
    const char *url = ca->plan->options.directory;
    authority_reply reply = {0};
    if (!authority_get(ca, url, &reply))
        return false;
    ca->directory = reply.document;
    return *member_text(ca->directory, "newOrder") ||
           authority_fail(ca, ACME_OUTAGE, "%s is not an ACME directory", url);
}

void authority_close(authority *ca) {
    EVP_PKEY_free(ca->account_key);
    json_decref(ca->documents);
    arena_free_secret(&ca->arena);
}

bool authority_publish(authority *ca, acme_record_kind kind, const acme_id *id, json_t *value) {
    acme_record_key key = acme_record_key_make(kind, id);
    fault why;
    return acme_writer_publish(&ca->writer, &key, value, &why) ||
           authority_fail(ca, ACME_OUTAGE, "%s", why.text);
}
