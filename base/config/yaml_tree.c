#include "base/config/yaml_tree.h"

#include "base/config/yaml_dialect.h"
#include "base/core/hash_map.h"
#include "base/core/memory.h"

#include <stdio.h>
#include <yaml.h>

enum { DEEPEST = 32, MOST_NODES = 2000000, MOST_KEYS = 256 };

typedef struct anchor {
    hash_entry entry;
    const tree_node *node;
} anchor;

typedef struct builder {
    yaml_parser_t parser;
    yaml_event_t event; /* the one being looked at */
    span text;
    memory_arena *arena;
    hash_map anchors;
    size_t node_count;
    text_place *place;
    fault *why;
} builder;

static void move_to_mark(text_place *place, yaml_mark_t mark) {
    place->line = (unsigned)mark.line + 1;
    place->column = (unsigned)mark.column + 1;
}

static void move_to_offset(text_place *place, span text, size_t offset) {
    place->line = place->column = 1;
    for (size_t i = 0; i < MIN(offset, text.size); i++) {
        place->line += text.data[i] == '\n';
        place->column = text.data[i] == '\n' ? 1 : place->column + 1;
    }
}

static bool report_syntax(builder *build) {
    const yaml_parser_t *parser = &build->parser;
    const char *problem = parser->problem ? parser->problem : "cannot be parsed";
    if (parser->error == YAML_READER_ERROR) {
        move_to_offset(build->place, build->text, parser->problem_offset);
        return fault_set(build->why, "%s; save the file as UTF-8 text", problem);
    }
    move_to_mark(build->place, parser->problem_mark);
    const char *advice = yaml_dialect_find_mistake(build->text, build->place);
    if (advice)
        return fault_set(build->why, "%s", advice);
    const char *context = parser->context ? parser->context : "";
    if (strstr(context, "alias"))
        return fault_set(build->why, "a value that begins with * needs quotes, as in \"*.a.test\"");
    if (*context && parser->context_mark.line != parser->problem_mark.line)
        return fault_set(build->why,
                         "%s %s that begins on line %u; check indents, quotes and brackets",
                         problem, context, (unsigned)parser->context_mark.line + 1);
    return fault_set(build->why, "%s%s%s; check the indent, and quote a value that holds : [ or {",
                     problem, *context ? " " : "", context);
}

static bool advance(builder *build) {
    yaml_event_delete(&build->event);
    if (!yaml_parser_parse(&build->parser, &build->event))
        return report_syntax(build);
    move_to_mark(build->place, build->event.start_mark);
    return true;
}

const tree_member *yaml_tree_find(const tree_node *mapping, const char *key) {
    if (!mapping || mapping->kind != TREE_MAPPING)
        return NULL;
    const tree_member *member = mapping->members;
    while (member && strcmp(member->key->text, key) != 0)
        member = member->next;
    return member;
}

static bool count_node(builder *build) {
    return ++build->node_count <= MOST_NODES ||
           fault_set(build->why, "the file may have at most %d values", MOST_NODES);
}

static bool add_member(builder *build, tree_node *parent, tree_member ***end, tree_member member) {
    if (member.key && parent->member_count == MOST_KEYS)
        return fault_set(build->why, "a mapping may have at most %d keys", MOST_KEYS);
    if (!count_node(build))
        return false;
    **end = ARENA_NEW(build->arena, tree_member);
    ***end = (tree_member){member.key, member.value, NULL};
    *end = &(**end)->next;
    parent->member_count++;
    return true;
}

/* The mapping's own keys win over merged ones, and earlier merges over later. */
static bool merge(builder *build, tree_node *mapping, tree_member ***end, const tree_node *from) {
    if (from->kind != TREE_MAPPING) {
        *build->place = from->place;
        return fault_set(build->why, "<< takes a mapping, or a list of mappings");
    }
    /* An overridden key counts towards the node limit too, or merging one mapping again and again
     * would have no bound. */
    bool ok = true;
    for (const tree_member *member = from->members; ok && member; member = member->next)
        ok = yaml_tree_find(mapping, member->key->text) ? count_node(build)
                                                        : add_member(build, mapping, end, *member);
    return ok;
}

static const tree_node *build_node(builder *build, unsigned depth);

static bool check_key(builder *build, const tree_node *mapping, const tree_node *key) {
    *build->place = key->place;
    if (key->kind != TREE_SCALAR)
        return fault_set(build->why, "a key must be a word; quote a value that begins with [ or {");
    const tree_member *earlier = yaml_tree_find(mapping, key->text);
    return !earlier ||
           fault_set(build->why, "the key '%s' is repeated; it is also on line %u, so remove one",
                     key->text, earlier->key->place.line);
}

static bool build_mapping(builder *build, tree_node *mapping, unsigned depth) {
    tree_member **end = &mapping->members;
    const tree_node *merged = NULL;
    for (;;) {
        if (!advance(build))
            return false;
        if (build->event.type == YAML_MAPPING_END_EVENT)
            break;
        const tree_node *key = build_node(build, depth);
        if (!key || !check_key(build, mapping, key) || !advance(build))
            return false;
        const tree_node *value = build_node(build, depth);
        if (!value)
            return false;
        if (!merged && strcmp(key->text, "<<") == 0)
            merged = value;
        else if (!add_member(build, mapping, &end, (tree_member){key, value, NULL}))
            return false;
    }
    if (merged && merged->kind != TREE_LIST)
        return merge(build, mapping, &end, merged);
    for (const tree_member *one = merged ? merged->members : NULL; one; one = one->next)
        if (!merge(build, mapping, &end, one->value))
            return false;
    return true;
}

static bool build_list(builder *build, tree_node *sequence, unsigned depth) {
    tree_member **end = &sequence->members;
    while (advance(build)) {
        if (build->event.type == YAML_SEQUENCE_END_EVENT)
            return true;
        const tree_node *item = build_node(build, depth);
        if (!item || !add_member(build, sequence, &end, (tree_member){NULL, item, NULL}))
            return false;
    }
    return false;
}

static bool build_scalar(builder *build, tree_node *scalar) {
    span text = span_make(build->event.data.scalar.value, build->event.data.scalar.length);
    if (span_has(text, '\0'))
        return fault_set(build->why, "a value may not hold a NUL character");
    if (text.size > TREE_TEXT_MOST_BYTES)
        return fault_set(build->why, "a value may have at most %d bytes", TREE_TEXT_MOST_BYTES);
    bool is_null =
        text.size == 0 || span_equal(text, SPAN("~")) || span_equal_nocase(text, SPAN("null"));
    bool is_plain = build->event.data.scalar.style == YAML_PLAIN_SCALAR_STYLE;
    scalar->kind = is_null && is_plain ? TREE_EMPTY : TREE_SCALAR;
    scalar->text = arena_copy(build->arena, text).data;
    return true;
}

static anchor *find_anchor(const builder *build, span name) {
    return (anchor *)hash_map_find(&build->anchors, name);
}

static const tree_node *follow_alias(builder *build) {
    const char *name = (const char *)build->event.data.alias.anchor;
    const anchor *found = find_anchor(build, span_of(name));
    if (!found)
        fault_set(build->why, "no anchor &%s comes before this; quote a value that begins with *",
                  name);
    return found ? found->node : NULL;
}

static span anchor_name(builder *build) {
    const yaml_event_t *event = &build->event;
    const yaml_char_t *name = event->type == YAML_SCALAR_EVENT ? event->data.scalar.anchor
                              : event->type == YAML_MAPPING_START_EVENT
                                  ? event->data.mapping_start.anchor
                                  : event->data.sequence_start.anchor;
    return name ? arena_copy(build->arena, span_of((const char *)name)) : (span){0};
}

/* An anchor is recorded only once its node is complete, so the tree can have no cycle. */
static void set_anchor(builder *build, span name, const tree_node *node) {
    anchor *named = find_anchor(build, name);
    if (!named) {
        named = ARENA_NEW(build->arena, anchor);
        hash_map_insert(&build->anchors, &named->entry, name);
    }
    named->node = node;
}

/* Builds the node that begins at the current event, and leaves its last event current. */
static const tree_node *build_node(builder *build, unsigned depth) {
    yaml_event_type_t type = build->event.type;
    if (type == YAML_ALIAS_EVENT)
        return follow_alias(build);
    if (depth == DEEPEST) {
        fault_set(build->why, "values may nest at most %d deep", DEEPEST);
        return NULL;
    }
    span name = anchor_name(build);
    tree_node *node = ARENA_NEW(build->arena, tree_node);
    node->place = *build->place;
    node->kind = type == YAML_MAPPING_START_EVENT ? TREE_MAPPING : TREE_LIST;
    bool ok = type == YAML_SCALAR_EVENT    ? build_scalar(build, node)
              : node->kind == TREE_MAPPING ? build_mapping(build, node, depth + 1)
                                           : build_list(build, node, depth + 1);
    if (ok && name.size > 0)
        set_anchor(build, name, node);
    return ok ? node : NULL;
}

static const tree_node *build_stream(builder *build) {
    static const tree_node nothing = {.kind = TREE_EMPTY, .place = {1, 1, 0}};
    const tree_node *root = &nothing;
    while (advance(build)) {
        if (build->event.type == YAML_STREAM_END_EVENT)
            return root;
        if (build->event.type != YAML_DOCUMENT_START_EVENT)
            continue;
        const tree_node *document = advance(build) ? build_node(build, 0) : NULL;
        if (!document)
            return NULL;
        if (document->kind == TREE_EMPTY)
            continue;
        if (root != &nothing) {
            *build->place = document->place;
            fault_set(build->why, "a second document begins here; remove the --- before it");
            return NULL;
        }
        root = document;
    }
    return NULL;
}

const tree_node *yaml_tree_parse(memory_arena *arena, span text, text_place *place, fault *why) {
    text = yaml_dialect_join_surrogates(arena, text);
    builder build = {.text = text, .arena = arena, .place = place, .why = why};
    if (!yaml_parser_initialize(&build.parser))
        memory_fail();
    yaml_parser_set_input_string(&build.parser, (const unsigned char *)text.data, text.size);
    const tree_node *root = build_stream(&build);
    yaml_event_delete(&build.event);
    yaml_parser_delete(&build.parser);
    hash_map_free(&build.anchors);
    return root;
}

static bool is_among(const char *key, const char *const *keys) {
    for (; *keys; keys++)
        if (strcmp(key, *keys) == 0)
            return true;
    return false;
}

/* `path` is the node's, such as "pool"; a long one is cut, and so is among no omissions. */
static void describe(const tree_node *node, const char *path, const tree_omissions *omitted,
                     buffer *out) {
    if (node->kind == TREE_SCALAR) {
        buffer_printf(out, "%zu:%s", strlen(node->text), node->text);
        return;
    }
    buffer_append(out, node->kind == TREE_MAPPING ? SPAN("{") : SPAN("["));
    for (const tree_member *member = node->members; member; member = member->next) {
        char inner[64];
        snprintf(inner, sizeof inner, "%s%s%s", path, path[0] ? "." : "",
                 member->key ? member->key->text : "");
        if (is_among(inner, omitted->keys))
            continue;
        if (member->key)
            describe(member->key, inner, omitted, out);
        if (is_among(inner, omitted->values))
            buffer_append(out, SPAN("*"));
        else
            describe(member->value, inner, omitted, out);
    }
    buffer_append(out, node->kind == TREE_MAPPING ? SPAN("}") : SPAN("]"));
}

void yaml_tree_describe(const tree_node *node, const tree_omissions *omitted, buffer *out) {
    describe(node, "", omitted, out);
}
