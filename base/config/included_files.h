/* The files that a config's `include` items have brought in. Each pattern is read from the disk
 * once, and its files are remembered, so that a copy of the config sees the same text however they
 * have changed since. All zero is an empty set. Belongs to its config. */
#pragma once

#include "base/core/arena.h"
#include "base/core/fault.h"
#include "base/core/hash_map.h"

typedef struct named_text {
    const char *name; /* the file's path */
    span text;
} named_text;

/* Files that follow one another in `included_files.items`. */
typedef struct file_range {
    size_t first, count;
} file_range;

typedef struct included_files {
    named_text *items;
    size_t count, total_bytes;
    hash_map patterns;
} included_files;

/* Finds the files that `pattern` matches, in the order of their names. A relative pattern starts at
 * `folder`, which is empty or ends in a slash. A pattern with a wildcard may match nothing. */
MUST_USE bool included_files_find(included_files *files, memory_arena *arena, span folder,
                                  const char *pattern, file_range *found, fault *why);

/* Into an empty set. Only reads `from`. */
void included_files_copy(included_files *to, memory_arena *arena, const included_files *from);

/* The texts stay, since they lie in the arena. */
void included_files_free(included_files *files);
