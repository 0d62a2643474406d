/* The state of each of a volume's segments, and how many of its bytes the directory points to. No
 * I/O; used under the volume's lock.
 *
 *     free -> open -> closed -> emptied -> freeing -> free
 *
 * An emptied segment holds no live record, but the directory on disk may still point into it, so it
 * must not be overwritten yet. It is freeing while a checkpoint brings that directory up to date,
 * and free once the checkpoint has succeeded. */
#pragma once

#include "base/core/list.h"
#include "proxy/store/shape.h"

#include <stdatomic.h>

#define SEGMENT_NONE SIZE_MAX

typedef enum segment_state {
    SEGMENT_FREE,
    SEGMENT_OPEN,
    SEGMENT_CLOSED,
    SEGMENT_EMPTIED,
    SEGMENT_FREEING,
    SEGMENT_STATES
} segment_state;

typedef struct segment_info {
    list link;
    uint64_t since; /* the map's `changes` when it entered its state */
    uint32_t live_bytes;
    segment_state state;
} segment_info;

typedef struct segment_map {
    volume_shape shape;
    segment_info *rows;
    list in_state[SEGMENT_STATES]; /* longest there first */
    size_t counts[SEGMENT_STATES];
    size_t sample_at;
    uint64_t changes;
    _Atomic uint64_t live_bytes; /* may be read without the lock */
} segment_map;

void segment_map_init(segment_map *map, volume_shape shape);
void segment_map_free(segment_map *map);

/* The directory has begun, or ceased, to point to a record. */
void segment_map_gain(segment_map *map, uint64_t place, size_t extent);
void segment_map_lose(segment_map *map, uint64_t place, size_t extent);

/* After loading, guesses the order in which the closed segments were written. */
void segment_map_guess_ages(segment_map *map);

/* Whether the record at `place` was written before the one at `other`. */
bool segment_map_is_older(const segment_map *map, uint64_t place, uint64_t other);

/* SEGMENT_NONE if none is free. */
size_t segment_map_open(segment_map *map);
void segment_map_close(segment_map *map, size_t number);

/* Marks a closed segment as emptied, and zeroes its count of live bytes. The directory must no
 * longer point into it. */
void segment_map_empty(segment_map *map, size_t number);

/* Makes a closed segment the youngest, as if its records had just been moved. */
void segment_map_renew(segment_map *map, size_t number);

/* Moves every segment in one state to another. */
void segment_map_shift(segment_map *map, segment_state from, segment_state to);

/* Segments that are free, or will be after a checkpoint. */
size_t segment_map_spare(const segment_map *map);

/* The segment to collect next: a nearly empty one if a sample has one, which sets `*is_sparse`, or
 * else the oldest. SEGMENT_NONE if none is closed. */
size_t segment_map_choose(segment_map *map, bool *is_sparse);
