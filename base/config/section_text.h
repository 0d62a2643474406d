/* Cuts one top-level section out of a config's text, by its lines and indents alone, so that it can
 * be read although the rest of the file is not valid YAML. No I/O. */
#pragma once

#include "base/core/buffer.h"

/* Appends the section's lines, after one empty line for each line before them, so that their
 * numbers stay the same. False if no line begins with that key. */
MUST_USE bool section_text_extract(span text, const char *section, buffer *out);
