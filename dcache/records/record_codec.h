/* A record as bytes, for the repository's files and for Redis:
 *
 *     clock (8), writer (4), ttl_ms (4), keep_ms (4), key size (2), key, value size (3), value */
#pragma once

#include "base/core/buffer.h"
#include "base/core/cursor.h"
#include "dcache/records/record.h"

enum { RECORD_ENCODING_OVERHEAD = 25 };

void record_encode(buffer *out, const record *item);

/* The record points into the cursor's bytes. False if they are short, or it is not valid. */
MUST_USE bool record_decode(cursor *at, record *item);

/* Takes time that has passed off both lifetimes. */
void record_age(record *item, uint64_t elapsed_ms);
