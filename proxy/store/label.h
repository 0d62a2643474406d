/* The label at the start of a volume's directory file: its shape, and whom it belongs with. */
#pragma once

#include "base/core/buffer.h"
#include "proxy/store/device.h"
#include "proxy/store/shape.h"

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

/* Writes and syncs one copy, then the other, in the directory or its draft. */
MUST_USE bool label_write(device *disk, device_file file, volume_label *label);

/* Leaves it all zero. */
void label_free(volume_label *label);
