#include "proxy/store/resize.h"

#include "base/core/memory.h"
#include "base/core/units.h"
#include "base/telemetry/log.h"
#include "proxy/store/slot.h"

#include <errno.h>

#define RUN_SETS 512 /* that are read or written at once, unless one group has more */

/* Copies the directory into the draft, a run of the new groups at a time. */
typedef struct directory_copy {
    device *disk;
    uint64_t salt;
    volume_shape from, to;

    uint64_t first_group, group_count; /* of the run */
    char *old_sets, *new_sets;
    uint8_t *slot_counts; /* for each of the new sets */
} directory_copy;

/* `set` counts from the start of the run. If it is full, the slot of lowest rank is left out. */
static void add_slot(directory_copy *copy, uint64_t set, slot added) {
    char *bytes = copy->new_sets + set * SET_SIZE;
    if (copy->slot_counts[set] < SET_WAYS) {
        added.way = copy->slot_counts[set]++;
        slot_encode(&added, bytes);
        return;
    }
    slot least = slot_decode(bytes, set, 0);
    for (size_t way = 1; way < SET_WAYS; way++) {
        slot other = slot_decode(bytes, set, way);
        if (slot_rank(&other) < slot_rank(&least))
            least = other;
    }
    added.way = least.way;
    if (slot_rank(&added) > slot_rank(&least))
        slot_encode(&added, bytes);
}

/* Adds the slots of as many old groups as the run has, from `old_group` on. */
static bool gather(directory_copy *copy, uint64_t old_group) {
    device *disk = copy->disk;
    uint64_t first = old_group * copy->from.split, count = copy->group_count * copy->from.split;
    uint64_t offset = SETS_OFFSET + first * SET_SIZE, size = count * SET_SIZE;
    if (disk->methods->skip_hole(disk, DEVICE_DIRECTORY, offset) >= offset + size)
        return true;
    if (!disk->methods->read(disk, DEVICE_DIRECTORY, offset, copy->old_sets, size))
        return false;

    for (uint64_t i = 0; i < count; i++) {
        const char *bytes = copy->old_sets + i * SET_SIZE;
        if (slot_set_is_blank(bytes) || !slot_set_is_sound(bytes, first + i, copy->salt))
            continue;
        for (size_t way = 0; way < SET_WAYS; way++) {
            slot old = slot_decode(bytes, first + i, way);
            if (old.tag != 0 && slot_is_within(&old, &copy->to))
                add_slot(copy, set_in_group(i / copy->from.split, copy->to.split, old.remainder),
                         old);
        }
    }
    return true;
}

static bool copy_run(directory_copy *copy) {
    for (uint64_t old_group = copy->first_group; old_group < shape_group_count(&copy->from);
         old_group += shape_group_count(&copy->to))
        if (!gather(copy, old_group))
            return false;

    uint64_t first = copy->first_group * copy->to.split, count = copy->group_count * copy->to.split;
    bool has_slots = false;
    for (uint64_t i = 0; i < count; i++) {
        if (copy->slot_counts[i] > 0)
            slot_set_seal(copy->new_sets + i * SET_SIZE, first + i, copy->salt);
        has_slots |= copy->slot_counts[i] > 0;
    }
    if (!has_slots)
        return true;
    bool is_written =
        copy->disk->methods->write(copy->disk, DEVICE_DRAFT, SETS_OFFSET + first * SET_SIZE,
                                   span_make(copy->new_sets, count * SET_SIZE));
    memset(copy->new_sets, 0, count * SET_SIZE);
    memset(copy->slot_counts, 0, count);
    return is_written;
}

static bool copy_sets(device *disk, const volume_label *label, const volume_shape *to) {
    uint64_t groups = shape_group_count(to);
    uint64_t run_groups = MAX(RUN_SETS / MAX(label->shape.split, to->split), 1);
    directory_copy copy = {.disk = disk,
                           .salt = label->id,
                           .from = label->shape,
                           .to = *to,
                           .old_sets = memory_alloc(run_groups * label->shape.split * SET_SIZE),
                           .new_sets = memory_zeroed(run_groups * to->split, SET_SIZE),
                           .slot_counts = memory_zeroed(run_groups * to->split, 1)};
    bool is_copied = true;
    for (; is_copied && copy.first_group < groups; copy.first_group += run_groups) {
        copy.group_count = MIN(run_groups, groups - copy.first_group);
        is_copied = copy_run(&copy);
    }
    free(copy.old_sets);
    free(copy.new_sets);
    free(copy.slot_counts);
    return is_copied;
}

static bool keeps_its_slots(const volume_shape *from, const volume_shape *to) {
    return to->set_count == from->set_count && to->split == from->split &&
           to->segment_count >= from->segment_count;
}

/* The steps that need room, and that leave the volume in its old shape. A pool that is to shrink is
 * cut by volume_open, when no slot points beyond the cut any more. */
static bool prepare(device *disk, const volume_label *label, const volume_shape *to) {
    const device_methods *methods = disk->methods;
    return (to->segment_count <= label->shape.segment_count ||
            methods->resize(disk, DEVICE_SEGMENTS, shape_pool_bytes(to), false)) &&
           (keeps_its_slots(&label->shape, to) ||
            (methods->resize(disk, DEVICE_DRAFT, shape_directory_bytes(to), true) &&
             copy_sets(disk, label, to)));
}

/* Makes room for the draft by cutting the pool first. After a crash the old directory may then have
 * slots that point beyond the cut. Reading one fails, as for any lost record. */
static bool prepare_after_cut(device *disk, const volume_label *label, const volume_shape *to) {
    disk->methods->drop_draft(disk);
    return disk->methods->resize(disk, DEVICE_SEGMENTS, shape_pool_bytes(to), false) &&
           prepare(disk, label, to);
}

static bool commit(device *disk, volume_label *label, const volume_shape *to) {
    bool has_draft = !keeps_its_slots(&label->shape, to);
    label->shape = *to;
    return label_write(disk, has_draft ? DEVICE_DRAFT : DEVICE_DIRECTORY, label) &&
           (!has_draft || disk->methods->adopt_draft(disk));
}

static bool has_whole_directory(device *disk, const volume_shape *shape) {
    char last;
    return disk->methods->read(disk, DEVICE_DIRECTORY, shape_directory_bytes(shape) - 1, &last, 1);
}

const char *volume_resize(device *disk, volume_label *label, volume_sizing sizing) {
    const volume_shape from = label->shape;
    volume_shape to = from;
    if (!volume_shape_resize(&to, sizing))
        return "`size` is now too small for its segments";
    if (memcmp(&to, &from, sizeof to) == 0)
        return NULL;
    if (!has_whole_directory(disk, &from))
        return "its directory is cut short";

    log_info("cache disk %s: resizing to %s", disk->name,
             units_format_size(sizing.size_bytes).text);
    bool is_prepared = prepare(disk, label, &to);
    bool must_shrink = shape_total_bytes(&from) > sizing.size_bytes;
    if (!is_prepared && must_shrink && to.segment_count < from.segment_count)
        is_prepared = prepare_after_cut(disk, label, &to);
    if (is_prepared && commit(disk, label, &to))
        return NULL;
    bool stays = !is_prepared && !must_shrink;
    log_error("cache disk %s cannot be resized: %s%s", disk->name, strerror(errno),
              stays ? "; it keeps its objects and its old size until the next start" : "");
    disk->methods->drop_draft(disk);
    return stays ? NULL : "it could not be resized";
}
