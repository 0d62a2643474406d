/* The sizes of a volume's two files, and which set of the directory a key belongs in. No I/O.
 *
 * The sets form groups of `split` each. A key's first half picks the group, and its remainder picks
 * the set within that. A slot holds the remainder but not the first half. So a directory can be
 * rebuilt from its slots alone with any other split, or with a number of groups that divides the
 * old one. */
#pragma once

#include "proxy/store/key.h"

/* Two copies of the label come before the sets. A multiple of every page size in use. */
#define LABEL_ROOM (320 * KIB)
#define SETS_OFFSET (2 * LABEL_ROOM)
#define SET_SIZE ((size_t)512)
#define SET_WAYS ((size_t)31)
#define REMAINDER_BITS 20

/* What the config asks of each volume. */
typedef struct volume_sizing {
    uint64_t size_bytes, average_object_bytes;
} volume_sizing;

typedef struct volume_shape {
    uint64_t segment_size, segment_count, set_count;
    uint64_t split; /* 1 in a new volume */
} volume_shape;

/* The shape whose two files come to at most `size_bytes`, or else the smallest that works. */
volume_shape volume_shape_for(volume_sizing sizing);

/* The shape nearest to that which a volume can take on and keep its records. It is the same shape
 * if `sizing` is what it was made or last resized for. Fails if its segments are too large. */
MUST_USE bool volume_shape_resize(volume_shape *shape, volume_sizing sizing);

/* Whether the two functions above could have given it. */
bool volume_shape_is_valid(const volume_shape *shape);

static inline uint64_t shape_pool_bytes(const volume_shape *shape) {
    return shape->segment_count * shape->segment_size;
}

static inline uint64_t shape_directory_bytes(const volume_shape *shape) {
    return SETS_OFFSET + shape->set_count * SET_SIZE;
}

static inline uint64_t shape_total_bytes(const volume_shape *shape) {
    return shape_pool_bytes(shape) + shape_directory_bytes(shape);
}

static inline uint64_t shape_group_count(const volume_shape *shape) {
    return shape->set_count / shape->split;
}

static inline uint32_t remainder_of(const store_key *key) {
    return (uint32_t)(key_half(key, 1) >> 28) & ((1U << REMAINDER_BITS) - 1);
}

static inline uint64_t set_in_group(uint64_t group, uint64_t split, uint32_t remainder) {
    return group * split + (remainder * split >> REMAINDER_BITS);
}
