/* Which purges a cache has applied: for each ring of the purge log, the highest number seen and
 * which of the PURGE_RING numbers up to it. No I/O and no clock. All zero is an empty position. */
#pragma once

#include "base/core/buffer.h"
#include "base/core/hash_map.h"

enum { PURGE_RING = 4096 }; /* records in each process's ring */

typedef struct purge_position {
    hash_map rings;
    uint64_t history; /* the clock of the TABLE_HISTORY record that it belongs to, or 0 */
} purge_position;

typedef enum purge_news {
    PURGE_SEEN_BEFORE,
    PURGE_NEW,
    PURGE_NEW_AFTER_GAP, /* and an earlier one of its ring was overwritten unseen */
} purge_news;

/* Numbers count from 1. */
purge_news purge_position_note(purge_position *position, uint64_t ring, uint64_t number,
                               uint64_t wall_ms);

/* Counts every number up to this one as seen, for purges that a later purge of everything covers.
 */
void purge_position_cover(purge_position *position, uint64_t ring, uint64_t number,
                          uint64_t wall_ms);

/* Equal for two positions that cover the same purges, and never 0. */
uint64_t purge_position_digest(const purge_position *position);

/* Also forgets the rings whose every record has run out. */
void purge_position_save(purge_position *position, uint64_t wall_ms, buffer *out);

/* Fills an empty position. False, leaving it empty, if `saved` is damaged, or so old that purges
 * made since could have run out. */
MUST_USE bool purge_position_load(purge_position *position, span saved, uint64_t wall_ms);
void purge_position_free(purge_position *position);
