/* Handles input that libyaml refuses: JSON's surrogate pairs, and common typing mistakes. No
 * I/O. */
#pragma once

#include "base/config/text_place.h"
#include "base/core/arena.h"

/* JSON spells a character beyond U+FFFF as two \u escapes (RFC 8259 §7), and YAML as one \U.
 * Returns `text`, or for JSON with such pairs a copy in `arena` in which every value keeps its
 * place. */
span yaml_dialect_join_surrogates(memory_arena *arena, span text);

/* For a syntax error at `*place`: looks there and on the two lines before for a common mistake that
 * libyaml's message does not explain. Returns the advice and moves `*place` to that line; NULL if
 * none. */
const char *yaml_dialect_find_mistake(span text, text_place *place);
