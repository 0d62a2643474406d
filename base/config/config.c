#include "base/config/config.h"

#include "base/config/config_source.h"
#include "base/config/section_text.h"
#include "base/core/hash_map.h"
#include "base/core/memory.h"
#include "base/core/units.h"
#include "base/system/file.h"
#include "base/telemetry/log.h"

enum { MOST_FAULTS = 100, MOST_VALUES = 2000000 };
static const size_t LARGEST_FILE_BYTES = 64 * MIB, MOST_LOADED_BYTES = 256 * MIB;

typedef struct field_extent {
    uintptr_t start, size;
} field_extent;

typedef struct field_source {
    hash_entry entry;
    field_extent extent;
    text_place place;
    const tree_node *section; /* if it is one */
} field_source;

typedef struct cleanup {
    void (*release)(void *owned);
    void *owned;
    struct cleanup *next;
} cleanup;

typedef struct held_file {
    hash_entry entry; /* by path */
    span content;
} held_file;

struct config {
    memory_arena arena;
    const char *name;
    bool has_path; /* `name` is one */
    bool is_copy;
    span text;
    included_files included;
    hash_map held_files; /* from config_read_file */
    unsigned loading;    /* the number of the file whose values are being loaded */
    const tree_node *root;
    hash_map sources;
    size_t value_count, loaded_bytes, fault_count;
    buffer faults;
    size_t warning_count;
    cleanup *cleanups;
};

static const text_place FILE_START = {1, 1, 0};

static named_text file_numbered(const config *file, unsigned number) {
    return number == 0 ? (named_text){file->name, file->text} : file->included.items[number - 1];
}

/* Empty, or ending in a slash. */
static span folder_of(const config *file, unsigned number) {
    const char *name = file_numbered(file, number).name, *slash = strrchr(name, '/');
    return span_make(name,
                     slash && (number > 0 || file->has_path) ? (size_t)(slash - name) + 1 : 0);
}

static config *config_create(const char *name) {
    config *file = NEW(config);
    file->name = arena_copy_text(&file->arena, name);
    return file;
}

static void config_parse(config *file, span text) {
    text_place place = FILE_START;
    fault why;
    file->text = arena_copy(&file->arena, text);
    const tree_node *root = yaml_tree_parse(&file->arena, text, &place, &why);
    if (!root)
        config_fault_at(file, place, "%s", why.text);
    else if (root->kind == TREE_SCALAR || root->kind == TREE_LIST)
        config_fault_at(file, root->place, "a config is a mapping; write keys such as 'proxy:'");
    else
        file->root = root;
}

config *config_open(const char *path) {
    config *file = config_create(path);
    file->has_path = true;

    buffer text = {0};
    fault why;
    if (file_read_text(path, LARGEST_FILE_BYTES, &text, &why))
        config_parse(file, buffer_span(&text));
    else
        config_fault_at(file, FILE_START, "%s", why.text);
    buffer_free_secret(&text);
    return file;
}

config *config_open_section(const char *path, const char *section) {
    config *whole = config_open(path), *part = NULL;
    buffer text = {0};
    if (!whole->root && section_text_extract(whole->text, section, &text)) {
        part = config_from_text(path, buffer_span(&text));
        part->has_path = true;
    }
    buffer_free_secret(&text);
    bool uses_part = part && part->root;
    config_close(uses_part ? whole : part);
    return uses_part ? part : whole;
}

config *config_from_text(const char *name, span text) {
    config *file = config_create(name);
    config_parse(file, text);
    return file;
}

static const held_file *hold_file(config *file, span path, span content) {
    held_file *held = ARENA_NEW(&file->arena, held_file);
    held->content = arena_copy(&file->arena, content);
    hash_map_insert(&file->held_files, &held->entry, arena_copy(&file->arena, path));
    return held;
}

bool config_read_file(config *file, const char *path, size_t most_bytes, span *content,
                      fault *why) {
    path = config_path(file, path);
    const held_file *held = (const held_file *)hash_map_find(&file->held_files, span_of(path));
    if (!held) {
        buffer bytes = {0};
        if (file_read(path, most_bytes, &bytes, why))
            held = hold_file(file, span_of(path), buffer_span(&bytes));
        buffer_free(&bytes);
    }
    if (held)
        *content = held->content;
    return held != NULL;
}

config *config_copy(const config *file) {
    config *copy = config_from_text(file->name, file->text);
    copy->has_path = file->has_path;
    copy->is_copy = true;
    included_files_copy(&copy->included, &copy->arena, &file->included);
    HASH_MAP_EACH (held, &file->held_files)
        hold_file(copy, held->key, ((const held_file *)held)->content);
    return copy;
}

bool config_is_copy(const config *file) {
    return file->is_copy;
}

void config_on_close(config *file, void (*release)(void *owned), void *owned) {
    cleanup *added = ARENA_NEW(&file->arena, cleanup);
    *added = (cleanup){release, owned, file->cleanups};
    file->cleanups = added;
}

file_range config_find_included(config *file, const char *pattern, text_place place) {
    file_range found = {0};
    fault why;
    if (!included_files_find(&file->included, &file->arena, folder_of(file, place.file), pattern,
                             &found, &why))
        config_fault_at(file, place, "include: %s", why.text);
    return found;
}

const tree_node *config_parse_included(config *file, size_t index) {
    text_place place = {1, 1, (unsigned)index + 1};
    span text = file->included.items[index].text;
    if (!config_allow_bytes(file, text.size + sizeof(tree_node), place))
        return NULL;
    fault why;
    const tree_node *root = yaml_tree_parse(&file->arena, text, &place, &why);
    if (!root)
        config_fault_at(file, place, "%s", why.text);
    return root;
}

unsigned config_switch_file(config *file, unsigned number) {
    unsigned before = file->loading;
    file->loading = number;
    return before;
}

void config_close(config *file) {
    if (!file)
        return;
    for (const cleanup *next = file->cleanups; next; next = next->next)
        next->release(next->owned);
    included_files_free(&file->included);
    hash_map_free(&file->held_files);
    hash_map_free(&file->sources);
    buffer_free(&file->faults);
    arena_free_secret(&file->arena);
    free(file);
}

const tree_node *config_root(const config *file) {
    return file->root;
}

bool config_is_parsed(const config *file) {
    return file->root != NULL;
}

bool config_has(const config *file, const char *section) {
    return yaml_tree_find(file->root, section) != NULL;
}

static field_source *find_source(const config *file, const void *field, size_t size) {
    field_extent extent = {(uintptr_t)field, size};
    return (field_source *)hash_map_find(&file->sources, span_make(&extent, sizeof extent));
}

bool config_allow_bytes(config *file, size_t size, text_place place) {
    bool had_room = file->loaded_bytes <= MOST_LOADED_BYTES;
    file->loaded_bytes += size;
    if (had_room && file->loaded_bytes > MOST_LOADED_BYTES)
        config_fault_at(file, place, "the config takes more than the limit of %s once loaded",
                        units_format_size(MOST_LOADED_BYTES).text);
    return file->loaded_bytes <= MOST_LOADED_BYTES;
}

bool config_note_place(config *file, const void *field, size_t size, text_place place) {
    if (++file->value_count == MOST_VALUES + 1)
        config_fault_at(file, place, "aliases expand to more than %d values", MOST_VALUES);
    if (file->value_count > MOST_VALUES || file->loaded_bytes > MOST_LOADED_BYTES ||
        file->fault_count > MOST_FAULTS) {
        /* Count a fault, so that the section that lacks this value is not treated as loaded. */
        file->fault_count++;
        return false;
    }
    field_source *source = find_source(file, field, size);
    if (!source) {
        source = ARENA_NEW(&file->arena, field_source);
        source->extent = (field_extent){(uintptr_t)field, size};
        hash_map_insert(&file->sources, &source->entry,
                        span_make(&source->extent, sizeof source->extent));
    }
    source->place = place;
    return true;
}

void config_note_section(config *file, const void *target, size_t size, const tree_node *node) {
    find_source(file, target, size)->section = node;
}

void config_describe(const config *file, const void *section, size_t size,
                     const tree_omissions *omitted, buffer *out) {
    const field_source *source = find_source(file, section, size);
    if (source && source->section)
        yaml_tree_describe(source->section, omitted, out);
}

bool config_given_sized(const config *file, const void *field, size_t size) {
    return find_source(file, field, size) != NULL;
}

/* The place of the smallest thing loaded that holds `field`. */
static text_place place_of_field(const config *file, const void *field) {
    const field_source *best = NULL;
    HASH_MAP_EACH (entry, &file->sources) {
        const field_source *source = (const field_source *)entry;
        if ((uintptr_t)field - source->extent.start < source->extent.size &&
            (!best || source->extent.size < best->extent.size))
            best = source;
    }
    return best ? best->place : FILE_START;
}

const char *config_where(config *file, const void *field) {
    text_place place = place_of_field(file, field);
    return arena_printf(&file->arena, "%s:%u", file_numbered(file, place.file).name, place.line)
        .data;
}

PRINTF_LIKE(3, 0)
static void add_fault(config *file, text_place place, const char *format, va_list arguments) {
    if (++file->fault_count > MOST_FAULTS) {
        if (file->fault_count == MOST_FAULTS + 1)
            buffer_printf(&file->faults, "%s:1:1: there are more faults; mend these first\n",
                          file->name);
        return;
    }
    named_text faulty = file_numbered(file, place.file);
    buffer line = {0};
    buffer_printf(&line, "%s:%u:%u: ", faulty.name, place.line, place.column);
    buffer_vprintf(&line, format, arguments);
    for (size_t i = line.start; i < line.end; i++)
        if ((uint8_t)line.block[i] < ' ')
            line.block[i] = ' ';
    span source = text_line(faulty.text, place.line);
    if (source.size > 0 && memmem(source.data, source.size, "\xc2\xa0", 2))
        buffer_append(&line, SPAN(" (the line holds a no-break space; retype it as a space)"));
    buffer_append(&line, SPAN("\n"));

    /* Several roles read the shared sections, and aliases repeat a value: say each thing once. */
    if (!strstr(buffer_text(&file->faults), buffer_text(&line)))
        buffer_append(&file->faults, buffer_span(&line));
    buffer_free(&line);
}

void config_fault_at(config *file, text_place place, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    add_fault(file, place, format, arguments);
    va_end(arguments);
}

void config_fault(config *file, const void *field, const char *format, ...) {
    text_place place = file->fault_count < MOST_FAULTS ? place_of_field(file, field) : FILE_START;
    va_list arguments;
    va_start(arguments, format);
    add_fault(file, place, format, arguments);
    va_end(arguments);
}

void config_warn(config *file, const void *field, const char *format, ...) {
    if (++file->warning_count > MOST_FAULTS)
        return;
    text_place place = place_of_field(file, field);
    buffer text = {0};
    va_list arguments;
    va_start(arguments, format);
    buffer_vprintf(&text, format, arguments);
    va_end(arguments);
    log_warning("%s:%u:%u: %s", file_numbered(file, place.file).name, place.line, place.column,
                buffer_text(&text));
    buffer_free(&text);
}

void config_keep_text(config *file, const char *key, const char *running,
                      const char *const *field) {
    if (strcmp(running ? running : "", *field ? *field : "") != 0)
        config_fault(file, field,
                     "%s cannot change in a reload; restart the node instead, or upgrade it", key);
}

size_t config_fault_count(const config *file) {
    return file->fault_count;
}

bool config_ok(const config *file) {
    return file->fault_count == 0;
}

const char *config_faults(config *file) {
    return buffer_text(&file->faults);
}

void config_log_refusal(config *file, const char *what) {
    for (span rest = buffer_span(&file->faults); rest.size > 0;) {
        span line = span_cut(&rest, '\n');
        log_error("%s refused, nothing changed: %.*s", what, SPAN_ARG(line));
    }
}

memory_arena *config_arena(config *file) {
    return &file->arena;
}

const char *config_path(config *file, const char *path) {
    span folder = path[0] == '/' ? SPAN("") : folder_of(file, file->loading);
    return arena_join(&file->arena, folder, SPAN(""), span_of(path)).data;
}
