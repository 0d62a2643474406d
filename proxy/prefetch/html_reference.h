/* Character references in attribute values (HTML Standard §13.2.5.72). No I/O. */
#pragma once

#include "base/core/arena.h"

/* Gives UTF-8, and may give the same view. It knows numeric references and the names for ASCII and
 * Latin-1. Fails on any other `&name;`, which a browser may read as something that we cannot. */
MUST_USE bool html_references_decode(memory_arena *arena, span text, span *decoded);
