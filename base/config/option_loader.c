/* config_load: walks an option table and the YAML tree side by side. */
#include "base/config/config_source.h"
#include "base/config/list_includes.h"
#include "base/config/option_value.h"
#include "base/core/buffer.h"
#include "base/core/spelling.h"

/* The layout of every ARRAY_OF. */
typedef ARRAY_OF(void) any_array;

static void load_section(config *file, const char *name, const option_table *table,
                         const tree_node *node, void *target);

static bool table_has_key(const option_table *table, const char *key) {
    for (const option *row = table->rows; row < table->rows + table->count; row++)
        if (row->type == OPTION_INLINE ? table_has_key(row->table, key) : !strcmp(row->key, key))
            return true;
    return false;
}

typedef struct key_search {
    const char *typed;
    spelling guess;
    const char *home; /* a section below that has the key */
    buffer known;
} key_search;

static void search_keys(key_search *search, const option_table *table) {
    for (const option *row = table->rows; row < table->rows + table->count; row++) {
        if (row->type == OPTION_INLINE) {
            search_keys(search, row->table);
            continue;
        }
        buffer_printf(&search->known, "%s%s", buffer_size(&search->known) ? ", " : "", row->key);
        if (row->table && !search->home && table_has_key(row->table, search->typed))
            search->home = row->key;
        spelling_offer(&search->guess, row->key);
    }
}

static void report_unknown_key(config *file, const option_table *table, const tree_node *key) {
    key_search search = {.typed = key->text, .guess = spelling_start(span_of(key->text))};
    search_keys(&search, table);
    if (search.guess.best)
        config_fault_at(file, key->place, "unknown key '%.80s'; did you mean '%s'?", key->text,
                        search.guess.best);
    else if (search.home)
        config_fault_at(file, key->place, "unknown key '%.80s'; it belongs under '%s'", key->text,
                        search.home);
    else
        config_fault_at(file, key->place, "unknown key '%.80s'; the keys here are %s", key->text,
                        buffer_text(&search.known));
    buffer_free(&search.known);
}

static void load_pairs(config *file, const option *row, const tree_node *node,
                       option_pairs *pairs) {
    if (node->kind == TREE_SCALAR || node->kind == TREE_LIST) {
        config_fault_at(file, node->place, "%s: this takes a mapping; write {name: value}",
                        row->key);
        return;
    }
    pairs->items = arena_zeroed(config_arena(file), node->member_count * sizeof(option_pair));
    for (const tree_member *member = node->members; member; member = member->next) {
        option_pair *pair = &pairs->items[pairs->count];
        *pair = (option_pair){member->key->text,
                              option_value_text(file, member->key->text, member->value)};
        if (pair->value && config_note_place(file, pair, sizeof *pair, member->key->place))
            pairs->count++;
    }
}

static void load_value(config *file, const option *row, const tree_node *node, void *field) {
    if (row->type == OPTION_SECTION) {
        load_section(file, row->key, row->table, node, field);
        return;
    }
    if (!config_note_place(file, field, option_value_size(row), node->place))
        return;
    if (row->type == OPTION_PAIRS) {
        load_pairs(file, row, node, field);
        return;
    }
    fault why;
    const char *text = option_value_text(file, row->key, node);
    if (text && !option_value_parse(file, row, text, field, &why))
        config_fault_at(file, node->place, "%s: %s", row->key, why.text);
}

static void load_list(config *file, const option *row, const tree_node *node, void *field) {
    if (row->includes && node->kind != TREE_EMPTY)
        node = list_includes_expand(file, node);
    if (!node || !config_note_place(file, field, sizeof(any_array), node->place))
        return;
    tree_member alone = {.value = node};
    bool is_list = node->kind == TREE_LIST || node->kind == TREE_EMPTY;
    size_t size = option_value_size(row), count = is_list ? node->member_count : 1;
    if (count == 0 && (row->required || node->kind == TREE_EMPTY))
        config_fault_at(file, node->place, "%s: the list is empty; write at least one item%s",
                        row->key, row->required ? "" : ", or remove the key");
    if (!config_allow_bytes(file, count * size, node->place))
        return;

    any_array array = {arena_zeroed(config_arena(file), count * size), 0};
    for (const tree_member *item = is_list ? node->members : &alone; item; item = item->next) {
        unsigned outer = config_switch_file(file, item->value->place.file);
        load_value(file, row, item->value, (char *)array.items + array.count++ * size);
        config_switch_file(file, outer);
    }
    memcpy(field, &array, sizeof array);
}

static void load_named_list(config *file, const option *row, const tree_node *node, void *field) {
    if (!config_note_place(file, field, sizeof(any_array), node->place))
        return;
    if (node->kind == TREE_SCALAR || node->kind == TREE_LIST) {
        config_fault_at(file, node->place, "%s: this takes a mapping; write {name: value}",
                        row->key);
        return;
    }
    size_t size = row->table->struct_size, count = 0;
    for (const tree_member *pair = node->members; pair; pair = pair->next)
        count += pair->value->kind == TREE_LIST ? pair->value->member_count : 1;
    if (!config_allow_bytes(file, count * size, node->place))
        return;

    any_array array = {arena_zeroed(config_arena(file), count * size), 0};
    for (const tree_member *pair = node->members; pair; pair = pair->next) {
        tree_member alone = {.value = pair->value};
        const tree_member *item = pair->value->kind == TREE_LIST ? pair->value->members : &alone;
        for (; item; item = item->next) {
            const char **name = (const char **)(void *)((char *)array.items + array.count++ * size);
            *name = pair->key->text;
            if (config_note_place(file, name, sizeof *name, pair->key->place))
                load_section(file, *name, row->table, item->value, name);
        }
    }
    memcpy(field, &array, sizeof array);
}

static void load_fallback(config *file, const option *row, void *field) {
    fault why;
    if (!row->list) {
        ASSERT(option_value_parse(file, row, row->fallback, field, &why));
        return;
    }
    size_t size = option_value_size(row), count = 1;
    for (const char *at = row->fallback; *at; at++)
        count += *at == ',';
    any_array array = {arena_zeroed(config_arena(file), count * size), 0};
    for (span rest = span_of(row->fallback); rest.size > 0;) {
        const char *text = arena_copy(config_arena(file), span_trim(span_cut(&rest, ','))).data;
        char *item = (char *)array.items + array.count++ * size;
        ASSERT(option_value_parse(file, row, text, item, &why));
    }
    memcpy(field, &array, sizeof array);
}

/* The key that a shorthand stands for has no place in the file, so faults name the section. */
static void load_member(config *file, const char *section, const option *row,
                        const tree_member *given, void *field) {
    option written = *row;
    if (given->key->place.line == 0)
        written.key = section;
    if (row->named)
        load_named_list(file, &written, given->value, field);
    else if (row->list)
        load_list(file, &written, given->value, field);
    else
        load_value(file, &written, given->value, field);
}

/* `mapping` is NULL where the section is absent. `faults_before` is the count when it began. */
static void load_rows(config *file, const char *name, const option_table *table,
                      const tree_node *mapping, void *target, size_t faults_before) {
    for (const option *row = table->rows; row < table->rows + table->count; row++) {
        void *field = (char *)target + row->offset;
        if (row->type == OPTION_FOREIGN)
            continue;
        if (row->type == OPTION_INLINE) {
            load_rows(file, name, row->table, mapping, field, faults_before);
            continue;
        }
        const tree_member *given = yaml_tree_find(mapping, row->key);
        if (given)
            load_member(file, name, row, given, field);
        else if (row->required && mapping)
            config_fault_at(file, mapping->place, "%s: the key '%s' is missing; add it", name,
                            row->key);
        else if (row->fallback)
            load_fallback(file, row, field);
        else if (row->type == OPTION_SECTION && !row->list)
            load_section(file, row->key, row->table, NULL, field);
    }
    if (mapping && table->finish && config_fault_count(file) == faults_before)
        table->finish(file, target);
}

static void load_section(config *file, const char *name, const option_table *table,
                         const tree_node *node, void *target) {
    size_t faults_before = config_fault_count(file);
    if (node && !config_note_place(file, target, table->struct_size, node->place))
        return;
    if (node)
        config_note_section(file, target, table->struct_size, node);

    tree_node key = {.kind = TREE_SCALAR, .text = table->shorthand}, expanded;
    tree_member only = {&key, node, NULL};
    if (node && (node->kind == TREE_SCALAR || node->kind == TREE_LIST)) {
        if (!table->shorthand)
            config_fault_at(file, node->place,
                            "%s: this takes keys, not a %s; write 'key: value' lines under it",
                            name, node->kind == TREE_LIST ? "list" : "plain value");
        expanded = (tree_node){TREE_MAPPING, node->place, NULL, &only, 1};
        node = table->shorthand ? &expanded : NULL;
    }
    for (const tree_member *member = node ? node->members : NULL; member; member = member->next)
        if (!table_has_key(table, member->key->text))
            report_unknown_key(file, table, member->key);
    load_rows(file, name, table, node, target, faults_before);
}

void config_load(config *file, const char *section, const option_table *table, void *target) {
    const tree_node *node = config_root(file);
    if (section) {
        const tree_member *member = yaml_tree_find(node, section);
        node = member ? member->value : NULL;
    }
    memset(target, 0, table->struct_size);
    load_section(file, section ? section : "config", table, node, target);
}

void config_inherit(config *file, const option_table *table, void *child, const void *parent) {
    for (const option *row = table->rows; row < table->rows + table->count; row++) {
        void *field = (char *)child + row->offset;
        const void *inherited = (const char *)parent + row->offset;
        size_t size = row->list ? sizeof(any_array) : option_value_size(row);
        if (row->table && !row->list)
            config_inherit(file, row->table, field, inherited);
        else if (!config_given_sized(file, field, size))
            memcpy(field, inherited, size);
    }
}
