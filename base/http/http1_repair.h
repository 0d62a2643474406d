/* Rewrites the head or trailers of an untidy HTTP/1 response into the form that the grammar asks
 * for, where the meaning is plain. What it cannot mend it leaves in, for the reader to refuse.
 * No I/O.
 *
 * It mends: bare LF line ends; folded lines; blanks before a colon or around a value; control
 * characters other than NUL and CR, which become spaces; a Content-Length that is repeated; extra
 * blanks in the status line; a version above 1.1; and chunks in HTTP/1.0. */
#pragma once

#include "base/core/arena.h"

/* `section` ends with its empty line. The result lies in `arena`. */
span http1_repair_head(memory_arena *arena, span section);

/* Also drops Content-Length and Transfer-Encoding, which frame nothing there. */
span http1_repair_trailers(memory_arena *arena, span section);
