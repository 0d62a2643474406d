#include "proxy/message/variables.h"

#include "base/core/spelling.h"

#include <inttypes.h>
#include <time.h>

#define READER(name) static span name(request *req, __attribute__((unused)) span member)

READER(read_remote_addr) {
    return req->remote_addr_text;
}

READER(read_remote_port) {
    return arena_decimal(&req->arena, address_port(&req->remote_addr));
}

READER(read_forwarded_chain) {
    return req->forwarded_for.size > 0
               ? arena_join(&req->arena, req->forwarded_for, SPAN(", "), req->client.peer_text)
               : req->client.peer_text;
}

READER(read_scheme) {
    return request_scheme(req);
}

READER(read_host) {
    return req->host;
}

/* Only a log gets the spelling that the cache has folded away: the origin must not see it. */
READER(read_authority) {
    return req->outcome ? request_sent_authority(req) : req->authority;
}

READER(read_server_port) {
    return arena_decimal(&req->arena, req->server_port);
}

READER(read_protocol) {
    return req->head.method.size > 0 ? http_version_name(req->head.version) : SPAN("");
}

READER(read_method) {
    return req->head.method;
}

READER(read_request_uri) {
    return req->sent_target.data ? req->sent_target : req->head.target;
}

READER(read_uri) {
    span target = request_origin_target(req);
    return span_cut(&target, '?');
}

READER(read_args) {
    span target = request_origin_target(req);
    span_cut(&target, '?');
    return target;
}

READER(read_is_args) {
    return read_args(req, member).size > 0 ? SPAN("?") : SPAN("");
}

READER(read_argument) {
    for (span rest = read_args(req, member); rest.size > 0;) {
        span value = span_cut(&rest, '&');
        if (span_equal_nocase(span_cut(&value, '='), member))
            return value;
    }
    return SPAN("");
}

READER(read_request_id) {
    return request_id(req);
}

READER(read_header) {
    return request_header(req, member);
}

READER(read_cookie) {
    for (span rest = request_header(req, SPAN("Cookie")); rest.size > 0;) {
        span value = span_cut(&rest, ';');
        if (span_equal_nocase(span_trim(span_cut(&value, '=')), member))
            return span_trim(value);
    }
    return SPAN("");
}

READER(read_tls_version) {
    return req->client.tls_version ? span_of(req->client.tls_version) : SPAN("");
}

READER(read_subject) {
    return req->client.subject ? span_of(req->client.subject) : SPAN("");
}

READER(read_capture) {
    return req->captures ? req->captures->items[member.data[0] - '0'] : SPAN("");
}

static span format_seconds(request *req, uint64_t ms) {
    return arena_printf(&req->arena, "%" PRIu64 ".%03u", ms / 1000, (unsigned)(ms % 1000));
}

static span format_end_time(request *req, const char *format) {
    enum { LONGEST = 40 };
    time_t seconds = (time_t)(req->outcome->wall_ms / 1000);
    struct tm parts;
    char *text = arena_alloc(&req->arena, LONGEST);
    return span_make(text, strftime(text, LONGEST, format, gmtime_r(&seconds, &parts)));
}

READER(read_request_line) {
    if (req->head.method.size == 0)
        return SPAN("");
    span start =
        arena_join(&req->arena, req->head.method, SPAN(" "), read_request_uri(req, member));
    return arena_join(&req->arena, start, SPAN(" "), read_protocol(req, member));
}

READER(read_status) {
    return arena_decimal(&req->arena, req->outcome->status);
}

READER(read_grpc_status) {
    return req->has_grpc_status ? arena_decimal(&req->arena, req->grpc_status) : SPAN("");
}

READER(read_bytes_sent) {
    return arena_decimal(&req->arena, req->outcome->body_bytes_sent);
}

READER(read_request_time) {
    return format_seconds(req, req->outcome->duration_us / 1000);
}

READER(read_time_iso8601) {
    return format_end_time(req, "%Y-%m-%dT%H:%M:%S+00:00");
}

READER(read_time_local) {
    return format_end_time(req, "%d/%b/%Y:%H:%M:%S +0000");
}

READER(read_msec) {
    return format_seconds(req, req->outcome->wall_ms);
}

READER(read_upstream_addr) {
    return req->attempt ? req->attempt->address : SPAN("");
}

READER(read_upstream_status) {
    return req->attempt && req->attempt->status ? arena_decimal(&req->arena, req->attempt->status)
                                                : SPAN("");
}

READER(read_upstream_time) {
    return req->attempt
               ? format_seconds(req, origin_attempt_us(req->attempt, loop_now_us(req->loop)) / 1000)
               : SPAN("");
}

READER(read_upstream_head_time) {
    const origin_attempt *attempt = req->attempt;
    return attempt && attempt->status
               ? format_seconds(req, (attempt->head_us - attempt->started_us) / 1000)
               : SPAN("");
}

READER(read_user) {
    return req->user;
}

static bool contains(span text, const char *part) {
    return text.size > 0 && memmem(text.data, text.size, part, strlen(part));
}

/* nginx's word for what our member of Cache-Status says (RFC 9211). Ours is the last. */
READER(read_cache_status) {
    span ours = {0};
    for (span rest = req->cache_status, next; http_list_next(&rest, &next);)
        ours = next;
    if (contains(ours, "; hit"))
        return contains(ours, "ttl=-") ? SPAN("STALE") : SPAN("HIT");
    if (contains(ours, "fwd=stale"))
        return contains(ours, "fwd-status=304") ? SPAN("REVALIDATED") : SPAN("EXPIRED");
    if (contains(ours, "miss"))
        return SPAN("MISS");
    return contains(ours, "fwd=") ? SPAN("BYPASS") : SPAN("");
}

static const variable_kind capture_kind = {"1", FORM_PATH, VARIABLE_OF_URL, read_capture};

/* The first that fits a name is taken. */
static const variable_kind kinds[] = {
    {"remote_addr", FORM_TEXT, VARIABLE_OF_CLIENT, read_remote_addr},
    {"remote_port", FORM_TEXT, VARIABLE_OF_CLIENT, read_remote_port},
    {"remote_user", FORM_TEXT, VARIABLE_OF_CLIENT, read_user},
    {"proxy_add_x_forwarded_for", FORM_TEXT, VARIABLE_OF_CLIENT, read_forwarded_chain},
    {"scheme", FORM_AUTHORITY, VARIABLE_OF_URL, read_scheme},
    {"host", FORM_AUTHORITY, VARIABLE_OF_URL, read_host},
    {"http_host", FORM_AUTHORITY, VARIABLE_OF_URL, read_authority},
    {"server_port", FORM_AUTHORITY, VARIABLE_OF_CLIENT, read_server_port},
    {"server_protocol", FORM_TEXT, VARIABLE_OF_CLIENT, read_protocol},
    {"request_method", FORM_TEXT, VARIABLE_OF_CLIENT, read_method},
    {"request_uri", FORM_TARGET, VARIABLE_OF_URL, read_request_uri},
    {"uri", FORM_PATH, VARIABLE_OF_URL, read_uri},
    {"args", FORM_QUERY, VARIABLE_OF_URL, read_args},
    {"query_string", FORM_QUERY, VARIABLE_OF_URL, read_args},
    {"is_args", FORM_QUERY, VARIABLE_OF_URL, read_is_args},
    {"request_id", FORM_TEXT, VARIABLE_OF_REQUEST, read_request_id},
    {"ssl_protocol", FORM_TEXT, VARIABLE_OF_CLIENT, read_tls_version},
    {"ssl_client_s_dn", FORM_TEXT, VARIABLE_OF_CLIENT, read_subject},
    {"http_", FORM_TEXT, VARIABLE_OF_CLIENT, read_header},
    {"cookie_", FORM_TEXT, VARIABLE_OF_CLIENT, read_cookie},
    {"arg_", FORM_ARGUMENT, VARIABLE_OF_URL, read_argument},
    {"request", FORM_TEXT, VARIABLE_OF_LOG, read_request_line},
    {"status", FORM_TEXT, VARIABLE_OF_LOG, read_status},
    {"grpc_status", FORM_TEXT, VARIABLE_OF_LOG, read_grpc_status},
    {"body_bytes_sent", FORM_TEXT, VARIABLE_OF_LOG, read_bytes_sent},
    {"request_time", FORM_TEXT, VARIABLE_OF_LOG, read_request_time},
    {"time_iso8601", FORM_TEXT, VARIABLE_OF_LOG, read_time_iso8601},
    {"time_local", FORM_TEXT, VARIABLE_OF_LOG, read_time_local},
    {"msec", FORM_TEXT, VARIABLE_OF_LOG, read_msec},
    {"upstream_addr", FORM_TEXT, VARIABLE_OF_LOG, read_upstream_addr},
    {"upstream_status", FORM_TEXT, VARIABLE_OF_LOG, read_upstream_status},
    {"upstream_response_time", FORM_TEXT, VARIABLE_OF_LOG, read_upstream_time},
    {"upstream_header_time", FORM_TEXT, VARIABLE_OF_LOG, read_upstream_head_time},
    {"upstream_cache_status", FORM_TEXT, VARIABLE_OF_LOG, read_cache_status},
};

static span header_name_of(memory_arena *arena, span member) {
    char *name = arena_alloc(arena, member.size);
    for (size_t i = 0; i < member.size; i++)
        name[i] = (char)(member.data[i] == '_' ? '-' : member.data[i]);
    return span_make(name, member.size);
}

static bool report_unknown(span name, fault *why) {
    spelling guess = spelling_start(name);
    for (size_t i = 0; i < COUNT_OF(kinds); i++)
        if (!span_ends_with(span_of(kinds[i].name), SPAN("_")))
            spelling_offer(&guess, kinds[i].name);
    const char *meant = span_equal(name, SPAN("server_name"))          ? "host"
                        : span_equal(name, SPAN("binary_remote_addr")) ? "remote_addr"
                                                                       : guess.best;
    name = span_first(name, 40);
    return meant
               ? fault_set(why, "unknown variable $%.*s; did you mean $%s?", SPAN_ARG(name), meant)
               : fault_set(
                     why, "unknown variable $%.*s; docs/reference/variables.md lists the variables",
                     SPAN_ARG(name));
}

bool variable_find(memory_arena *arena, span name, variable *found, fault *why) {
    if (name.size == 1 && name.data[0] >= '1' && name.data[0] <= '9') {
        *found = (variable){&capture_kind, name};
        return true;
    }
    for (const variable_kind *kind = kinds; kind < kinds + COUNT_OF(kinds); kind++) {
        span known = span_of(kind->name), member = span_after(name, known.size);
        if (span_starts_with(name, known) &&
            span_ends_with(known, SPAN("_")) == (member.size > 0)) {
            *found = (variable){kind,
                                kind->read == read_header ? header_name_of(arena, member) : member};
            return true;
        }
    }
    return report_unknown(name, why);
}

unsigned variable_capture_number(const variable *named) {
    return named->kind == &capture_kind ? (unsigned)(named->member.data[0] - '0') : 0;
}
