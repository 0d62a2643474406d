/* The state of each of a pool's arenas, and how much of it the directory points to. No I/O; used
 * under the pool's lock.
 *
 *     free -> open -> closed -> emptied -> leaving -> free
 *
 * An emptied arena is still pointed to by the directory on disk. It is leaving during the
 * checkpoint that ends that, and only then is it written again. */
#pragma once

#include "base/core/list.h"
#include "proxy/store/label.h"

#include <stdatomic.h>

#define ARENA_NONE SIZE_MAX

typedef enum arena_state {
    ARENA_FREE,
    ARENA_OPEN,
    ARENA_CLOSED,
    ARENA_EMPTIED,
    ARENA_LEAVING,
    ARENA_STATES
} arena_state;

typedef struct arena_row {
    list link;
    uint64_t since; /* when it entered its state, counted in such changes */
    uint32_t live_bytes;
    arena_state state;
} arena_row;

typedef struct arena_map {
    pool_shape shape;
    arena_row *rows;
    list in_state[ARENA_STATES]; /* longest there first */
    size_t counts[ARENA_STATES];
    size_t sample_at;
    uint64_t changes;
    _Atomic uint64_t live_bytes; /* may be read without the lock */
} arena_map;

void arena_map_init(arena_map *map, pool_shape shape);
void arena_map_free(arena_map *map);

/* The directory has begun, or ceased, to point to a record. */
void arena_map_gain(arena_map *map, uint64_t place, size_t extent);
void arena_map_lose(arena_map *map, uint64_t place, size_t extent);

/* After loading, guesses the order in which the closed arenas were written. */
void arena_map_guess_ages(arena_map *map);

/* Whether the record at `place` was written before the one at `other`. */
bool arena_map_is_older(const arena_map *map, uint64_t place, uint64_t other);

/* ARENA_NONE if none is free. */
size_t arena_map_open(arena_map *map);
void arena_map_close(arena_map *map, size_t number);

/* For a closed arena that the directory no longer points to, whatever was counted. */
void arena_map_empty(arena_map *map, size_t number);

/* Moves every arena in one state to another. */
void arena_map_shift(arena_map *map, arena_state from, arena_state to);

/* Arenas that are free, or will be after a checkpoint. */
size_t arena_map_spare(const arena_map *map);

/* The arena to collect next: a nearly empty one if a sample has one, which sets `*is_sparse`, or
 * else the oldest. ARENA_NONE if none is closed. */
size_t arena_map_choose(arena_map *map, bool *is_sparse);
