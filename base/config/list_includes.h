/* Replaces each `include: PATTERN` item of a list by the items of the files that it matches. A file
 * holds one item, a list of them, or nothing. */
#pragma once

#include "base/config/option.h"
#include "base/config/yaml_tree.h"

/* `node` is a list, or one item. The result is a list in the config's arena; NULL after a fault. */
const tree_node *list_includes_expand(config *file, const tree_node *node);
