/* One YAML document as a tree whose nodes know their place. Aliases share the node that they name,
 * and `<<` merges mappings. Depth, nodes, keys and the length of a value are bounded. */
#pragma once

#include "base/config/text_place.h"
#include "base/core/arena.h"
#include "base/core/buffer.h"
#include "base/core/fault.h"

enum { TREE_TEXT_MOST_BYTES = 64 * 1024 };

typedef enum tree_kind { TREE_EMPTY, TREE_SCALAR, TREE_LIST, TREE_MAPPING } tree_kind;

/* An item of a list, or a pair of a mapping. */
typedef struct tree_member {
    const struct tree_node *key; /* a scalar; NULL in a list */
    const struct tree_node *value;
    struct tree_member *next;
} tree_member;

typedef struct tree_node {
    tree_kind kind;
    text_place place;
    const char *text; /* of a scalar */
    tree_member *members;
    size_t member_count;
} tree_node;

/* The tree lies in `arena`. The caller sets `place->file`, which every node's place takes. On
 * failure, NULL with the place and the cause. */
const tree_node *yaml_tree_parse(memory_arena *arena, span text, text_place *place, fault *why);

/* The pair with this key, or NULL; also NULL where `mapping` is NULL or no mapping. */
const tree_member *yaml_tree_find(const tree_node *mapping, const char *key);

/* Two lists of short paths, such as "hosts" or "pool.cert". Each ends with NULL. */
typedef struct tree_omissions {
    const char *const *keys;   /* left out with their values */
    const char *const *values; /* left out, but their keys stay */
} tree_omissions;

/* See config_describe. */
void yaml_tree_describe(const tree_node *node, const tree_omissions *omitted, buffer *out);
