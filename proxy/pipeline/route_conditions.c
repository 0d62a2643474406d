#include "proxy/pipeline/route_conditions.h"

#include "base/config/config.h"
#include "base/config/regex_option.h"
#include "proxy/message/escaping.h"

static const regex **compile_values(config *file, const option_pairs *pairs) {
    const regex **compiled = arena_zeroed(config_arena(file), pairs->count * sizeof(regex *));
    for (size_t i = 0; i < pairs->count; i++) {
        const option_pair *pair = &pairs->items[i];
        fault why;
        if (pair->value[0] != '~')
            continue;
        if (pair->value[1] == '*')
            config_fault(file, pair, "%s: to ignore case, write ~(?i) in place of ~*", pair->name);
        else if (!regex_option.parse(file, pair->value + 1, &compiled[i], &why))
            config_fault(file, pair, "%s: %s", pair->name, why.text);
    }
    return compiled;
}

static void check_header_name(config *file, const option_pair *pair) {
    http_name id = http_name_of(span_of(pair->name));
    if (!http_is_token(span_of(pair->name)))
        config_fault(file, pair, "'%s' is not a header name; use letters, digits and -",
                     pair->name);
    else if (id == HTTP_CONTENT_LENGTH || (http_name_is_hop_by_hop(id) && id != HTTP_UPGRADE))
        config_fault(file, pair, "%s belongs to the connection, and no route sees it; remove it%s",
                     pair->name,
                     id == HTTP_CONNECTION ? ". WebSocket is {Upgrade: websocket}" : "");
}

static void conditions_finish(config *file, void *loaded) {
    route_conditions *conditions = loaded;
    if (config_given(file, &conditions->methods) && conditions->methods.count == 0)
        config_fault(file, &conditions->methods,
                     "methods: the list is empty; write at least one, or remove the key");
    for (size_t i = 0; i < conditions->methods.count; i++)
        if (!http_is_token(span_of(conditions->methods.items[i])))
            config_fault(file, &conditions->methods.items[i],
                         "methods: '%s' is not a method; write a list such as [GET, POST]",
                         conditions->methods.items[i]);
    for (size_t i = 0; i < conditions->headers.count; i++)
        check_header_name(file, &conditions->headers.items[i]);
    conditions->header_regexes = compile_values(file, &conditions->headers);
    conditions->query_regexes = compile_values(file, &conditions->query);
}

static const option rows[] = {
    {"methods", OPTION_TEXT, offsetof(route_conditions, methods), .list = true,
     .help = "The route takes only these methods. `GET` includes `HEAD`."},
    {"headers", OPTION_PAIRS, offsetof(route_conditions, headers),
     .help = "The route takes only requests with these headers. A value must match exactly, unless "
             "it is `*` (any value), `\"\"` (absent or empty) or `~` followed by a regex."},
    {"query", OPTION_PAIRS, offsetof(route_conditions, query),
     .help = "The same for the arguments of the query, once decoded."},
};

const option_table route_condition_table = {OPTION_ROWS(route_conditions, rows),
                                            .finish = conditions_finish};

/* Some origins take `put` for `PUT`, and all answer HEAD as they would GET. */
static bool has_method(const option_texts *methods, span method) {
    bool is_head = span_equal_nocase(method, SPAN("HEAD"));
    for (size_t i = 0; i < methods->count; i++) {
        span listed = span_of(methods->items[i]);
        if (span_equal_nocase(method, listed) ||
            (is_head && span_equal_nocase(listed, SPAN("GET"))))
            return true;
    }
    return methods->count == 0;
}

/* One condition's verdict, as the values of its header or argument are offered to it. Origins
 * differ on which of several values counts, so any one of them may match. */
typedef struct value_test {
    span wanted;
    const regex *pattern;
    bool ignores_case, saw_value;
    regex_result result;
} value_test;

static void offer_value(value_test *test, span value) {
    test->saw_value |= value.size > 0;
    if (test->result != REGEX_NO_MATCH)
        return;
    if (test->pattern)
        test->result = regex_match(test->pattern, value, NULL);
    else if (span_equal(test->wanted, SPAN("*")) ||
             (test->ignores_case ? span_equal_nocase : span_equal)(value, test->wanted))
        test->result = REGEX_MATCH;
}

static regex_result verdict_of(const value_test *test) {
    if (test->wanted.size == 0)
        return test->saw_value ? REGEX_NO_MATCH : REGEX_MATCH;
    return test->result;
}

static void offer_header(value_test *test, span name, request *req) {
    const http_fields *fields = &req->head.fields;
    size_t lines = 0;
    for (size_t i = 0; i < fields->count; i++) {
        if (span_equal_nocase(fields->items[i].name, name)) {
            offer_value(test, fields->items[i].value);
            lines++;
        }
    }
    span whole = lines == 1 ? SPAN("") : request_header(req, name);
    test->ignores_case = http_name_of(name) == HTTP_UPGRADE; /* RFC 9110 §7.8 */
    if (whole.size > 0)
        offer_value(test, whole);
}

static span decode_form(memory_arena *arena, span text) {
    if (!span_has(text, '+'))
        return escaping_decode(arena, text);
    char *spaced = arena_alloc(arena, text.size);
    for (size_t i = 0; i < text.size; i++)
        spaced[i] = (char)(text.data[i] == '+' ? ' ' : text.data[i]);
    return escaping_decode(arena, span_make(spaced, text.size));
}

static void offer_argument(value_test *test, span name, request *req) {
    memory_arena scratch = {0};
    span rest = req->head.target;
    for (span_cut(&rest, '?'); rest.size > 0;) {
        span value = span_cut(&rest, '&');
        if (span_equal(decode_form(&scratch, span_cut(&value, '=')), name))
            offer_value(test, decode_form(&scratch, value));
    }
    arena_free(&scratch);
}

static regex_result test_pairs(const option_pairs *pairs, const regex *const *regexes, request *req,
                               void (*offer)(value_test *test, span name, request *req)) {
    regex_result result = REGEX_MATCH;
    for (size_t i = 0; result == REGEX_MATCH && i < pairs->count; i++) {
        value_test test = {.wanted = span_of(pairs->items[i].value), .pattern = regexes[i]};
        offer(&test, span_of(pairs->items[i].name), req);
        result = verdict_of(&test);
    }
    return result;
}

regex_result route_conditions_test(const route_conditions *conditions, request *req) {
    if (!has_method(&conditions->methods, req->head.method))
        return REGEX_NO_MATCH;
    regex_result result =
        test_pairs(&conditions->headers, conditions->header_regexes, req, offer_header);
    return result == REGEX_MATCH
               ? test_pairs(&conditions->query, conditions->query_regexes, req, offer_argument)
               : result;
}

static void describe_pairs(const char *kind, const option_pairs *pairs, buffer *out) {
    for (size_t i = 0; i < pairs->count; i++)
        buffer_printf(out, "%s %s: %s\n", kind, pairs->items[i].name, pairs->items[i].value);
}

void route_conditions_describe(const route_conditions *conditions, buffer *out) {
    for (size_t i = 0; i < conditions->methods.count; i++)
        buffer_printf(out, "method %s\n", conditions->methods.items[i]);
    describe_pairs("header", &conditions->headers, out);
    describe_pairs("query", &conditions->query, out);
}
