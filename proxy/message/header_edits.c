#include "proxy/message/header_edits.h"

#include "base/config/config.h"
#include "base/config/regex_option.h"
#include "base/telemetry/log.h"

static void check_name(config *file, const void *place, const char *name) {
    http_name id = http_name_of(span_of(name));
    if (!http_is_token(span_of(name)))
        config_fault(file, place, "'%s' is not a header name; use letters, digits and -", name);
    else if (id == HTTP_CONTENT_LENGTH || http_name_is_hop_by_hop(id))
        config_fault(file, place, "%s belongs to the connection, and cannot be edited; remove it%s",
                     name,
                     id == HTTP_UPGRADE || id == HTTP_CONNECTION
                         ? ". WebSocket and keep-alive work with no setting"
                         : "");
}

static void check_value(config *file, const void *place, const char *name, span value) {
    if (!http_is_field_value(value))
        config_fault(file, place, "%s: write the value on one line, with no control character",
                     name);
}

static void check_pairs(config *file, option_pairs *pairs) {
    for (option_pair *pair = pairs->items; pair && pair < pairs->items + pairs->count; pair++) {
        span value = span_trim(span_of(pair->value));
        check_name(file, pair, pair->name);
        check_value(file, pair, pair->name, value);
        pair->value = arena_copy(config_arena(file), value).data;
    }
}

static void replacement_finish(config *file, void *loaded) {
    const header_replacement *rule = loaded;
    check_name(file, &rule->name, rule->name);
    check_value(file, &rule->to, "to", span_of(rule->to.source));
    template_check_captures(file, "to", &rule->to, regex_group_count(rule->from));
}

static const option replacement_rows[] = {
    {"from", OPTION_CUSTOM, offsetof(header_replacement, from), .custom = &regex_option,
     .required = true, .help = "Its first match in each line of that name is replaced."},
    {"to", OPTION_CUSTOM, offsetof(header_replacement, to), .custom = &template_option,
     .required = true, .help = "The new text, in which `$1` to `$9` are the groups of `from`."},
};

static const option_table replacement_table = {OPTION_ROWS(header_replacement, replacement_rows),
                                               .finish = replacement_finish};

static void header_edits_finish(config *file, void *loaded) {
    header_edits *edits = loaded;
    for (size_t i = 0; i < edits->remove.count; i++)
        check_name(file, &edits->remove.items[i], edits->remove.items[i]);
    check_pairs(file, &edits->set);
    check_pairs(file, &edits->add);
}

static const option rows[] = {
    {"remove", OPTION_TEXT, offsetof(header_edits, remove), .list = true,
     .help = "Names to remove."},
    {"replace", OPTION_SECTION, offsetof(header_edits, replace), .list = true, .named = true,
     .table = &replacement_table,
     .help = "Names, each with a change to make inside its value, or a list of changes."},
    {"set", OPTION_PAIRS, offsetof(header_edits, set),
     .help = "Names and values that replace every line of that name. Values may have variables."},
    {"add", OPTION_PAIRS, offsetof(header_edits, add),
     .help = "Names and values to add beside any that are there."},
};

const option_table header_edit_table = {OPTION_ROWS(header_edits, rows),
                                        .finish = header_edits_finish};

static void prepare_lines(config *file, header_edits *edits, const option_pairs *pairs,
                          unsigned group_count) {
    for (size_t i = 0; i < pairs->count; i++) {
        const option_pair *pair = &pairs->items[i];
        edits->lines.items[edits->lines.count++] = (header_line){
            http_name_of(span_of(pair->name)), span_of(pair->name),
            template_parse_leniently(file, pair, pair->name, pair->value, group_count)};
    }
}

void header_edits_prepare(config *file, header_edits *edits, unsigned group_count) {
    edits->lines.items = arena_alloc(config_arena(file),
                                     (edits->set.count + edits->add.count) * sizeof(header_line));
    prepare_lines(file, edits, &edits->set, group_count);
    prepare_lines(file, edits, &edits->add, group_count);
}

static template_place place_in(http_name id) {
    return id == HTTP_SET_COOKIE                                ? PLACE_COOKIE
           : id == HTTP_LOCATION || id == HTTP_CONTENT_LOCATION ? PLACE_LOCATION
                                                                : PLACE_HEADER;
}

static span expand_replacement(const header_replacement *rule, span value,
                               const regex_groups *groups, request *req) {
    template_place place = place_in(http_name_of(span_of(rule->name)));
    span before = span_first(value, (size_t)(groups->items[0].data - value.data));
    buffer out = {0};
    buffer_append(&out, before);
    for (size_t i = 0; i < rule->to.parts.count; i++) {
        const text_template part = {.parts = {&rule->to.parts.items[i], 1}};
        unsigned number = variable_capture_number(&part.parts.items->variable);
        if (number > 0)
            buffer_append(&out, groups->items[number]);
        else
            template_append(&out, &part, req, place);
    }
    buffer_append(&out, span_after(value, before.size + groups->items[0].size));
    span replaced = arena_copy(&req->arena, span_trim(buffer_span(&out)));
    buffer_free(&out);
    return replaced;
}

static span replace_in(const header_replacement *rule, span value, request *req) {
    regex_groups groups;
    regex_result result = regex_match(rule->from, value, &groups);
    if (result == REGEX_NO_MATCH)
        return value;
    if (result == REGEX_MATCH && groups.items[0].data) {
        span replaced = expand_replacement(rule, value, &groups, req);
        return replaced.size > 0 ? replaced : (span){0};
    }
    /* The change may be what makes the line safe, as when it marks a cookie Secure. */
    log_limited(LOG_WARNING, "dropped a %s header: the regex of its replace took too much work",
                rule->name);
    return (span){0};
}

static span replace_by_own_rules(const header_edits *edits, span name, span value, request *req) {
    for (size_t i = 0; value.data && i < edits->replace.count; i++)
        if (span_equal_nocase(name, span_of(edits->replace.items[i].name)))
            value = replace_in(&edits->replace.items[i], value, req);
    return value;
}

span header_edits_replace(const header_edits *edits, span name, span value, request *req) {
    if (edits->outer)
        value = header_edits_replace(edits->outer, name, value, req);
    return replace_by_own_rules(edits, name, value, req);
}

static void replace_values(const header_edits *edits, http_fields *fields, request *req) {
    size_t kept = 0;
    for (size_t i = 0; i < fields->count; i++) {
        http_field field = fields->items[i];
        field.value =
            replace_by_own_rules(edits, field.name, field.value.data ? field.value : SPAN(""), req);
        if (field.value.data)
            fields->items[kept++] = field;
    }
    fields->count = kept;
}

static void apply_edits(const header_edits *edits, http_fields *fields, request *req) {
    if (edits->outer)
        apply_edits(edits->outer, fields, req);
    for (size_t i = 0; i < edits->remove.count; i++)
        http_fields_remove_named(fields, span_of(edits->remove.items[i]));
    if (edits->replace.count > 0)
        replace_values(edits, fields, req);
    for (size_t i = 0; i < edits->set.count; i++)
        http_fields_remove_named(fields, edits->lines.items[i].name);
    for (size_t i = 0; i < edits->lines.count; i++) {
        const header_line *line = &edits->lines.items[i];
        span value = span_trim(template_expand(&line->value, req, place_in(line->id)));
        if (value.size == 0 && line->id == HTTP_HOST && line->value.parts.count > 0)
            value = req->authority; /* no request can do without one */
        if (value.size > 0 || line->value.parts.count == 0)
            http_fields_append(fields, &req->arena, (http_field){line->id, line->name, value});
    }
}

void header_edits_apply(const header_edits *edits, http_fields *fields, request *req) {
    if (!header_edits_are_empty(edits))
        apply_edits(edits, fields, req);
}

bool header_edits_touch(const header_edits *edits, span name) {
    for (size_t i = 0; i < edits->remove.count; i++)
        if (span_equal_nocase(name, span_of(edits->remove.items[i])))
            return true;
    for (size_t i = 0; i < edits->replace.count; i++)
        if (span_equal_nocase(name, span_of(edits->replace.items[i].name)))
            return true;
    for (size_t i = 0; i < edits->set.count; i++)
        if (span_equal_nocase(name, span_of(edits->set.items[i].name)))
            return true;
    return edits->outer && header_edits_touch(edits->outer, name);
}

const char *header_edits_last_value(const header_edits *edits, span name) {
    for (; edits; edits = edits->outer)
        for (size_t i = edits->lines.count; i > 0; i--)
            if (span_equal_nocase(name, edits->lines.items[i - 1].name))
                return edits->lines.items[i - 1].value.source;
    return NULL;
}

bool header_edits_are_empty(const header_edits *edits) {
    for (; edits; edits = edits->outer)
        if (edits->remove.count + edits->replace.count + edits->lines.count > 0)
            return false;
    return true;
}
