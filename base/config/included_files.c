#include "base/config/included_files.h"

#include "base/core/memory.h"
#include "base/core/units.h"
#include "base/system/file.h"

#include <glob.h>

enum { MOST_FILES = 100000 };
static const size_t MOST_TOTAL_BYTES = 64 * MIB;
static const char WILDCARDS[] = "*?[";

typedef struct known_pattern {
    hash_entry entry;
    file_range matches;
} known_pattern;

static void add_pattern(included_files *files, memory_arena *arena, span pattern,
                        file_range matches) {
    known_pattern *added = ARENA_NEW(arena, known_pattern);
    added->matches = matches;
    hash_map_insert(&files->patterns, &added->entry, arena_copy(arena, pattern));
}

static void add_text(included_files *files, memory_arena *arena, const char *name, span text) {
    bool is_full = (files->count & (files->count - 1)) == 0; /* it doubles */
    if (is_full)
        files->items = memory_resize(files->items, MAX(files->count * 2, 1), sizeof(named_text));
    files->items[files->count++] =
        (named_text){arena_copy_text(arena, name), arena_copy(arena, text)};
    files->total_bytes += text.size;
}

static bool read_file(included_files *files, memory_arena *arena, const char *path, fault *why) {
    if (files->count == MOST_FILES)
        return fault_set(why, "a config may include at most %d files", MOST_FILES);
    buffer text = {0};
    bool ok = file_read_text(path, MOST_TOTAL_BYTES, &text, why);
    if (ok && files->total_bytes + buffer_size(&text) > MOST_TOTAL_BYTES)
        ok = fault_set(why, "with %s, the included files pass the limit of %s in all", path,
                       units_format_size(MOST_TOTAL_BYTES).text);
    if (ok)
        add_text(files, arena, path, buffer_span(&text));
    buffer_free_secret(&text);
    return ok;
}

/* A wildcard in the name of the config's own folder stands for itself. */
static const char *glob_pattern(memory_arena *arena, span folder, const char *pattern) {
    char *escaped = arena_alloc(arena, folder.size * 2 + 1), *end = escaped;
    for (size_t i = 0; i < folder.size; i++) {
        if (folder.data[i] == '\\' || strchr(WILDCARDS, folder.data[i]))
            *end++ = '\\';
        *end++ = folder.data[i];
    }
    return arena_join(arena, span_make(escaped, (size_t)(end - escaped)), SPAN(""),
                      span_of(pattern))
        .data;
}

static bool read_matches(included_files *files, memory_arena *arena, const char *pattern,
                         fault *why) {
    glob_t matches = {0};
    int result = glob(pattern, GLOB_ERR | GLOB_MARK, NULL, &matches);
    bool ok = result == 0 || result == GLOB_NOMATCH ||
              fault_set_errno(why, "cannot read the folder of %s", pattern);
    for (size_t i = 0; ok && i < matches.gl_pathc; i++) {
        bool is_folder = span_ends_with(span_of(matches.gl_pathv[i]), SPAN("/"));
        ok = is_folder || read_file(files, arena, matches.gl_pathv[i], why);
    }
    globfree(&matches);
    return ok;
}

bool included_files_find(included_files *files, memory_arena *arena, span folder,
                         const char *pattern, file_range *found, fault *why) {
    if (pattern[0] == '/')
        folder = SPAN("");
    span path = arena_join(arena, folder, SPAN(""), span_of(pattern));
    const hash_entry *known = hash_map_find(&files->patterns, path);
    if (known) {
        *found = ((const known_pattern *)known)->matches;
        return true;
    }
    size_t first = files->count;
    if (strpbrk(pattern, WILDCARDS)
            ? !read_matches(files, arena, glob_pattern(arena, folder, pattern), why)
            : !read_file(files, arena, path.data, why))
        return false;
    *found = (file_range){first, files->count - first};
    add_pattern(files, arena, path, *found);
    return true;
}

void included_files_copy(included_files *to, memory_arena *arena, const included_files *from) {
    for (size_t i = 0; i < from->count; i++)
        add_text(to, arena, from->items[i].name, from->items[i].text);
    HASH_MAP_EACH (known, &from->patterns)
        add_pattern(to, arena, known->key, ((const known_pattern *)known)->matches);
}

void included_files_free(included_files *files) {
    free(files->items);
    hash_map_free(&files->patterns);
}
