/* How a pool is laid out, and the label that says so at the start of its directory file. */
#pragma once

#include "base/core/buffer.h"
#include "proxy/store/device.h"
#include "proxy/store/key.h"

#define STORE_FORMAT_VERSION 1

/* Two copies of the label come before the sets. A multiple of every page size in use. */
#define LABEL_ROOM (320 * KIB)
#define SETS_OFFSET (2 * LABEL_ROOM)
#define SET_SIZE ((size_t)512)
#define SET_WAYS ((size_t)31)

typedef struct pool_shape {
    uint64_t arena_size, arena_count, set_count;
} pool_shape;

/* The shape whose two files come to at most `size_bytes`, or else the smallest that works. */
pool_shape pool_shape_for(uint64_t size_bytes, uint64_t average_object_bytes);

/* Names the pools that were last opened together. One that was left out has missed removals. */
typedef struct pool_team {
    uint64_t serial, id, size;
} pool_team;

typedef struct pool_label {
    uint64_t serial; /* counts its writes */
    pool_shape shape;
    uint64_t id;
    pool_team team;
    key_secret secret;
    uint64_t note_serial;
    buffer note;

    size_t best_copy; /* the other may be torn, so that one is written first */
} pool_label;

typedef enum label_status {
    LABEL_FOUND,
    LABEL_ABSENT,
    LABEL_DAMAGED,
    LABEL_OTHER_VERSION
} label_status;

/* Fills `label`, which is all zero, from the newer of the sound copies. */
label_status label_read(device *disk, pool_label *label);

/* Writes and syncs one copy, then the other. */
MUST_USE bool label_write(device *disk, pool_label *label);

/* Leaves it all zero. */
void label_free(pool_label *label);
