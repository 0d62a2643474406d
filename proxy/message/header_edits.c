#include "proxy/message/header_edits.h"

#include "base/config/config.h"

static void check_name(config *file, const void *place, const char *name) {
    http_name id = http_name_of(span_of(name));
    if (!http_is_token(span_of(name)))
        config_fault(file, place, "'%s' is not a header name; use letters, digits and -", name);
    else if (id == HTTP_CONTENT_LENGTH || http_name_is_hop_by_hop(id))
        config_fault(file, place, "%s belongs to the connection, and cannot be edited; remove it",
                     name);
}

static void check_pairs(config *file, option_pairs *pairs) {
    for (option_pair *pair = pairs->items; pair && pair < pairs->items + pairs->count; pair++) {
        span value = span_trim(span_of(pair->value));
        check_name(file, pair, pair->name);
        if (!http_is_field_value(value))
            config_fault(file, pair, "%s: write the value on one line, with no control character",
                         pair->name);
        pair->value = arena_copy(config_arena(file), value).data;
    }
}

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
    {"set", OPTION_PAIRS, offsetof(header_edits, set),
     .help = "Names and values that replace every line of that name."},
    {"add", OPTION_PAIRS, offsetof(header_edits, add),
     .help = "Names and values to add beside any that are there."},
};

const option_table header_edit_table = {OPTION_ROWS(header_edits, rows),
                                        .finish = header_edits_finish};

static void add_pairs(const option_pairs *pairs, http_fields *fields, memory_arena *arena) {
    for (size_t i = 0; i < pairs->count; i++)
        http_fields_add_named(fields, arena, span_of(pairs->items[i].name),
                              span_of(pairs->items[i].value));
}

void header_edits_apply(const header_edits *edits, http_fields *fields, memory_arena *arena) {
    if (edits->outer)
        header_edits_apply(edits->outer, fields, arena);
    for (size_t i = 0; i < edits->remove.count; i++)
        http_fields_remove_named(fields, span_of(edits->remove.items[i]));
    for (size_t i = 0; i < edits->set.count; i++)
        http_fields_remove_named(fields, span_of(edits->set.items[i].name));
    add_pairs(&edits->set, fields, arena);
    add_pairs(&edits->add, fields, arena);
}

bool header_edits_touch(const header_edits *edits, span name) {
    for (size_t i = 0; i < edits->remove.count; i++)
        if (span_equal_nocase(name, span_of(edits->remove.items[i])))
            return true;
    for (size_t i = 0; i < edits->set.count; i++)
        if (span_equal_nocase(name, span_of(edits->set.items[i].name)))
            return true;
    return edits->outer && header_edits_touch(edits->outer, name);
}

bool header_edits_are_empty(const header_edits *edits) {
    return edits->remove.count + edits->set.count + edits->add.count == 0 &&
           (!edits->outer || header_edits_are_empty(edits->outer));
}
