/* The format of a record of TABLE_PURGES, and the floors by which a purge of everything frees the
 * records of earlier purges. No I/O and no locking.
 *
 *     key:   table, ring (8), slot (2)
 *     value: number (8), kind (1), text
 *
 * The text of PURGE_ALL is a list of floors: ring (8), number (8), ms that the floor is kept (4).
 * Each names purges that were made before this one, so a cache that applies this one has no use for
 * them. They are named by number because a clock that is wrong would void later purges too. */
#pragma once

#include "base/core/buffer.h"
#include "base/core/cursor.h"
#include "base/core/hash_map.h"
#include "dcache/records/record.h"

/* The numbers of the first four are on the wire and on disk. */
typedef enum purge_kind {
    PURGE_URL = 1,
    PURGE_PREFIX = 2,
    PURGE_TAG = 3,
    PURGE_ALL = 4,
    PURGE_MISSED = 5, /* purges may have been lost: revalidate everything stored until now */
} purge_kind;

typedef struct purge_record {
    uint64_t ring, number;
    purge_kind kind; /* a later version may write others */
    span text;
} purge_record;

/* False for a record of another table, or one that is too short. */
MUST_USE bool purge_record_read(const record *item, purge_record *parsed);

/* The floors that a record carries, for purge_floor_next. Empty for any but a PURGE_ALL. */
span purge_record_floors(const record *item);

/* The purges of `ring` up to `number` are void. */
typedef struct purge_floor {
    uint64_t ring, number, keep_ms;
} purge_floor;

/* False at the end of the list. */
MUST_USE bool purge_floor_next(cursor *floors, purge_floor *floor);

/* The highest floor of each ring. All zero is an empty set. */
typedef struct purge_floors {
    hash_map rings;
} purge_floors;

void purge_floors_raise(purge_floors *floors, purge_floor floor, uint64_t now_ms);
bool purge_floors_void(const purge_floors *floors, const record *item);

/* Forgets the floors that have outlasted every record below them. */
void purge_floors_expire(purge_floors *floors, uint64_t now_ms);

/* Appends floors as the text of a PURGE_ALL, until that has no room for more. */
void purge_floors_write(const purge_floors *floors, uint64_t now_ms, buffer *text);
void purge_floors_free(purge_floors *floors);
