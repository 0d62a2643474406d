/* What the option loader needs from a config beyond config.h. */
#pragma once

#include "base/config/included_files.h"
#include "base/config/option.h"
#include "base/config/yaml_tree.h"

/* NULL if the file could not be parsed. */
const tree_node *config_root(const config *file);

/* The files that `pattern`, which stands at `place`, matches. None after a fault. */
file_range config_find_included(config *file, const char *pattern, text_place place);

/* The tree of one of those, by its index. NULL after a fault. */
const tree_node *config_parse_included(config *file, size_t index);

/* Has relative paths start at the folder of the file with this number (see text_place). Returns the
 * number that was in force. */
unsigned config_switch_file(config *file, unsigned number);

void config_fault_at(config *file, text_place place, const char *format, ...) PRINTF_LIKE(3, 4);

/* Accounts for memory or text that the loader is about to use. False, with a fault, once there has
 * been too much. */
MUST_USE bool config_allow_bytes(config *file, size_t size, text_place place);

/* Notes where the `size` bytes at `field` are loaded from. False, with a fault, once aliases have
 * multiplied the file into more values than a file may have, or there are too many faults. */
MUST_USE bool config_note_place(config *file, const void *field, size_t size, text_place place);

/* After config_note_place for a section's struct: keeps its tree, for config_describe. */
void config_note_section(config *file, const void *target, size_t size, const tree_node *node);
