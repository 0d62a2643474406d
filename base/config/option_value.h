/* Turns the text of one value into its option's field. */
#pragma once

#include "base/config/config.h"
#include "base/config/yaml_tree.h"

/* The size of one value: of the field, or of an item where the option is a list. */
size_t option_value_size(const option *row);

/* For the types that a single scalar fills. */
MUST_USE bool option_value_parse(config *file, const option *row, const char *text, void *field,
                                 fault *why);

/* The expanded text of the scalar that is `key`'s value, or NULL after a fault. */
const char *option_value_text(config *file, const char *key, const tree_node *node);
