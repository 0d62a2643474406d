#include "proxy/store/label.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "proxy/store/limits.h"

#include <xxhash.h>

#define MAGIC SPAN("tlsfarm objects\n")
#define CHECKSUM_SIZE 8

/* Only a volume that needs the later version has it, so that older releases can open the rest. */
#define VERSION_UNSPLIT 1
#define VERSION_SPLIT 2

/* The label's numbers, in the order that they lie on disk. */
#define LABEL_NUMBERS(label)                                                                       \
    {                                                                                              \
        &(label)->serial, &(label)->shape.segment_size, &(label)->shape.segment_count,             \
            &(label)->shape.set_count, &(label)->id, &(label)->membership.serial,                  \
            &(label)->membership.id, &(label)->membership.size, &(label)->note_serial              \
    }

static label_status decode(span bytes, volume_label *label) {
    cursor at = cursor_over(bytes);
    if (!span_equal(cursor_bytes(&at, MAGIC.size), MAGIC))
        return LABEL_ABSENT;
    uint64_t version = cursor_integer(&at, 4);
    if (version != VERSION_UNSPLIT && version != VERSION_SPLIT)
        return LABEL_OTHER_VERSION;

    label->shape.split = version == VERSION_SPLIT ? cursor_integer(&at, 8) : 1;
    uint64_t *numbers[] = LABEL_NUMBERS(label);
    for (size_t i = 0; i < COUNT_OF(numbers); i++)
        *numbers[i] = cursor_integer(&at, 8);
    span secret = cursor_bytes(&at, sizeof label->secret);
    span note = cursor_vector(&at, 4);
    uint64_t checksum = XXH3_64bits(bytes.data, bytes.size - at.rest.size);
    if (cursor_integer(&at, CHECKSUM_SIZE) != checksum || at.failed ||
        note.size > STORE_NOTE_MOST || !volume_shape_is_valid(&label->shape))
        return LABEL_DAMAGED;

    memcpy(&label->secret, secret.data, secret.size);
    buffer_append(&label->note, note);
    return LABEL_FOUND;
}

label_status label_read(device *disk, volume_label *label) {
    label_status best = LABEL_ABSENT;
    char *bytes = memory_alloc(LABEL_ROOM);
    for (size_t copy = 0; copy < 2; copy++) {
        volume_label read = {0};
        label_status status = LABEL_ABSENT;
        if (disk->methods->read(disk, DEVICE_DIRECTORY, copy * LABEL_ROOM, bytes, LABEL_ROOM))
            status = decode(span_make(bytes, LABEL_ROOM), &read);

        if (status == LABEL_FOUND && read.serial > label->serial) {
            label_free(label);
            *label = read;
            label->best_copy = copy;
            read.note = (buffer){0};
        }
        if (status == LABEL_FOUND || best == LABEL_ABSENT)
            best = status;
        label_free(&read);
    }
    memory_free_secret(bytes, LABEL_ROOM);
    return best;
}

bool label_write(device *disk, device_file file, volume_label *label) {
    label->serial++;
    buffer out = {0};
    /* Reserved at once, since reallocating would leave copies of the secret behind. */
    buffer_reserve(&out, KIB + buffer_size(&label->note));
    buffer_append(&out, MAGIC);
    buffer_append_integer(&out, label->shape.split > 1 ? VERSION_SPLIT : VERSION_UNSPLIT, 4);
    if (label->shape.split > 1)
        buffer_append_integer(&out, label->shape.split, 8);
    uint64_t *numbers[] = LABEL_NUMBERS(label);
    for (size_t i = 0; i < COUNT_OF(numbers); i++)
        buffer_append_integer(&out, *numbers[i], 8);
    buffer_append(&out, span_make(&label->secret, sizeof label->secret));
    buffer_append_integer(&out, buffer_size(&label->note), 4);
    buffer_append(&out, buffer_span(&label->note));
    buffer_append_integer(&out, XXH3_64bits(out.block, buffer_size(&out)), CHECKSUM_SIZE);

    bool written = true;
    for (size_t i = 0; written && i < 2; i++) {
        size_t copy = 1 - label->best_copy;
        written = disk->methods->write(disk, file, copy * LABEL_ROOM, buffer_span(&out)) &&
                  disk->methods->sync(disk, file);
        if (written)
            label->best_copy = copy;
    }
    buffer_free_secret(&out);
    return written;
}

void label_free(volume_label *label) {
    buffer_free(&label->note);
    explicit_bzero(label, sizeof *label);
}
