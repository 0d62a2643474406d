/* Text with variables. The parts: a template; a request's head; another client's
 * fields. In no place may a value become more than text. */
#include "base/config/config.h"
#include "base/http/url.h"
#include "proxy/message/template.h"
#include "proxy/steps/request_check.h"
#include "tests/fuzz/requests.h"

#include <jansson.h>

#define HOME "https://a.test"

static const request_outcome outcome = {.status = 200, .wall_ms = 1700000000000};

/* The characters that would end a value, or the whole line, in each place. */
static const struct {
    template_place place;
    const char *delimiters;
    bool escapes_controls;
} places[] = {
    {PLACE_HEADER, "", true},  {PLACE_LOCATION, "", true},   {PLACE_COOKIE, ";", true},
    {PLACE_LOG, "\"\t", true}, {PLACE_PAGE, "<>\"'", false}, {PLACE_JSON, "\"<'\t", true},
};

static size_t count_of(span text, const char *delimiters, bool counts_controls) {
    size_t count = 0;
    for (size_t i = 0; i < text.size; i++) {
        uint8_t c = (uint8_t)text.data[i];
        bool is_control = (c < ' ' && c != '\t') || c == 0x7f;
        count += is_control ? counts_controls : strchr(delimiters, c) != NULL;
    }
    return count;
}

static size_t count_in_own_text(const text_template *parsed, const char *delimiters,
                                bool counts_controls) {
    size_t count = 0;
    for (size_t i = 0; i < parsed->parts.count; i++)
        count += count_of(parsed->parts.items[i].text, delimiters, counts_controls);
    return count;
}

static bool has_form(const text_template *parsed, variable_form form) {
    for (size_t i = 0; i < parsed->parts.count; i++)
        if (parsed->parts.items[i].variable.kind &&
            parsed->parts.items[i].variable.kind->form == form)
            return true;
    return false;
}

static bool has_scope(const text_template *parsed, variable_scope scope) {
    for (size_t i = 0; i < parsed->parts.count; i++)
        if (parsed->parts.items[i].variable.kind &&
            parsed->parts.items[i].variable.kind->scope == scope)
            return true;
    return false;
}

/* The two ways to expand must agree. */
static span expand(const text_template *parsed, request *req, template_place place) {
    span expanded = template_expand(parsed, req, place);
    buffer appended = {0};
    template_append(&appended, parsed, req, place);
    ASSERT(span_equal(buffer_span(&appended), expanded));
    buffer_free(&appended);
    return expanded;
}

static void check_places(const text_template *parsed, request *req) {
    for (size_t i = 0; i < COUNT_OF(places); i++)
        ASSERT(count_of(expand(parsed, req, places[i].place), places[i].delimiters,
                        places[i].escapes_controls) ==
               count_in_own_text(parsed, places[i].delimiters, places[i].escapes_controls));
}

/* A JSON reader gets each value back. */
static void check_json(const text_template *parsed, request *req) {
    span plain = expand(parsed, req, PLACE_KEY);
    json_t *wanted = json_stringn(plain.size > 0 ? plain.data : "", plain.size);
    if (wanted && count_in_own_text(parsed, "\"\\\t", true) == 0) {
        span text =
            arena_join(&req->arena, SPAN("\""), expand(parsed, req, PLACE_JSON), SPAN("\""));
        json_t *read = json_loadb(text.data, text.size, JSON_DECODE_ANY | JSON_ALLOW_NUL, NULL);
        ASSERT(json_equal(read, wanted));
        json_decref(read);
    }
    json_decref(wanted);
}

/* Whether the template's own text names HOME as the whole host. */
static bool is_for_home(const text_template *parsed) {
    if (!span_equal(parsed->parts.items[0].text, SPAN(HOME)) || has_form(parsed, FORM_AUTHORITY))
        return false;
    for (size_t i = 1; i < parsed->parts.count; i++)
        if (parsed->parts.items[i].text.size > 0)
            return span_has(SPAN("/?#"), parsed->parts.items[i].text.data[0]);
    return true;
}

static void check_url(const text_template *parsed, request *req) {
    span location = expand(parsed, req, PLACE_URL), source = span_of(parsed->source);
    ASSERT(count_of(location, " \t", true) == 0);
    ASSERT(count_of(location, "#", false) == count_in_own_text(parsed, "#", false));
    if (span_starts_with(source, SPAN("/")) && !span_starts_with(source, SPAN("//")) &&
        !span_has(source, '\\'))
        ASSERT(!span_starts_with(location, SPAN("//")) && !span_starts_with(location, SPAN("/\\")));
    if (is_for_home(parsed)) {
        span rest = span_after(location, SPAN(HOME).size);
        ASSERT(span_starts_with(location, SPAN(HOME)));
        ASSERT(rest.size == 0 || span_has(SPAN("/?#"), rest.data[0]));
    }
    if (has_form(parsed, FORM_QUERY))
        return;
    ASSERT(count_of(expand(parsed, req, PLACE_QUERY), "&#", false) ==
           count_in_own_text(parsed, "&#", false));
    if (!has_form(parsed, FORM_TARGET))
        ASSERT(span_has(location, '?') == span_has(source, '?') || span_has(source, '#'));
}

/* `$1` is the path with no first slash, `$2` its second half, and `$3` took no part. */
static const regex_groups *captures_of(request *req) {
    span rest = req->head.target, path = span_cut(&rest, '?');
    regex_groups *groups = ARENA_NEW(&req->arena, regex_groups);
    *groups = (regex_groups){{path, span_after(path, 1), span_after(path, path.size / 2)}};
    return groups;
}

static bool start_request(request *req, const http_head *head, span peer) {
    *req = (request){.outcome = &outcome};
    fuzz_set_client(req, &(address){0}, peer);
    req->head = http_head_copy(head, &req->arena);
    if (request_check(req) != REFUSAL_NONE)
        return false;
    req->captures = captures_of(req);
    req->user = request_header(req, SPAN("User"));
    req->cache_status = request_header(req, SPAN("Cache-Status"));
    return true;
}

static void try_requests(memory_arena *arena, const text_template *parsed, span input) {
    http_head head;
    if (!fuzz_request_head(arena, fuzz_part(arena, &input), &head))
        return;
    request first, second;
    bool is_first_sound = start_request(&first, &head, SPAN("192.0.2.7"));
    span host = http_fields_get(&head.fields, HTTP_HOST);
    head.fields = fuzz_fields(arena, input);
    http_fields_set(&head.fields, arena, HTTP_HOST, host);
    bool is_second_sound = start_request(&second, &head, SPAN("2001:db8::7"));
    if (is_first_sound) {
        check_places(parsed, &first);
        check_json(parsed, &first);
        check_url(parsed, &first);
    }
    /* The cache relies on this. */
    if (is_first_sound && is_second_sound && !has_scope(parsed, VARIABLE_OF_CLIENT) &&
        !has_scope(parsed, VARIABLE_OF_REQUEST) && !has_scope(parsed, VARIABLE_OF_LOG))
        ASSERT(span_equal(expand(parsed, &first, PLACE_KEY), expand(parsed, &second, PLACE_KEY)));
    arena_free(&first.arena);
    arena_free(&second.arena);
}

static void run(memory_arena *arena, span input) {
    const char *source = arena_copy(arena, fuzz_part(arena, &input)).data;
    config *file = config_from_text("rig", SPAN("{}"));
    text_template parsed = template_parse_leniently(file, NULL, "key", source, 2);
    ASSERT(!has_scope(&parsed, VARIABLE_OF_LOG));
    if (!template_has_variables(&parsed))
        ASSERT(span_equal(parsed.parts.count > 0 ? parsed.parts.items[0].text : SPAN(""),
                          span_of(source)));

    fault why = {""};
    if (!template_parse(file, source, true, &parsed, &why))
        ASSERT(span_starts_with(span_of(why.text), SPAN("unknown variable $")));
    else if (template_has_variables(&parsed))
        try_requests(arena, &parsed, input);
    config_close(file);
}

const fuzz_target fuzzed = {.run = run};
