/* How a volume is laid out, and the label that says so at the start of its directory file. */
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

typedef struct volume_shape {
    uint64_t segment_size, segment_count, set_count;
} volume_shape;

/* The shape whose two files come to at most `size_bytes`, or else the smallest that works. */
volume_shape volume_shape_for(uint64_t size_bytes, uint64_t average_object_bytes);

/* Identifies the group of volumes that were last opened together. A volume with an older membership
 * was left out for a while, and may have missed removals. */
typedef struct volume_membership {
    uint64_t serial, id, size;
} volume_membership;

typedef struct volume_label {
    uint64_t serial; /* counts its writes */
    volume_shape shape;
    uint64_t id;
    volume_membership membership;
    key_secret secret;
    uint64_t note_serial;
    buffer note;

    size_t best_copy; /* the copy that was read; the other is overwritten first */
} volume_label;

typedef enum label_status {
    LABEL_FOUND,
    LABEL_ABSENT,
    LABEL_DAMAGED,
    LABEL_OTHER_VERSION
} label_status;

/* Fills `label`, which is all zero, from the newer of the sound copies. */
label_status label_read(device *disk, volume_label *label);

/* Writes and syncs one copy, then the other. */
MUST_USE bool label_write(device *disk, volume_label *label);

/* Leaves it all zero. */
void label_free(volume_label *label);
