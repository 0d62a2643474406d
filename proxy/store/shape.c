#include "proxy/store/shape.h"

#include "proxy/store/limits.h"

#define SEGMENTS_LEAST 12
#define SLOTS_PER_OBJECT 2 /* its vector and its body */

/* So that the sets fill whole pages of any size. */
#define GROUPS_MULTIPLE (64 * KIB / SET_SIZE)

/* The bits of the remainder that pick the set no longer tell its slots apart. This leaves four. */
#define SPLIT_MOST 65536

/* Large segments pack better, but a volume needs a few dozen, since some are always spare. Each
 * holds a number of whole fragments with their headers. */
static uint64_t segment_size_for(uint64_t size_bytes) {
    uint64_t fragments = size_bytes >= 32 * MIB ? 4 : size_bytes >= 16 * MIB ? 2 : 1;
    return fragments * FRAGMENT_SIZE + 4 * KIB;
}

static uint64_t segments_that_fit(const volume_shape *shape, uint64_t size_bytes) {
    return (size_bytes - MIN(size_bytes, shape_directory_bytes(shape))) / shape->segment_size;
}

volume_shape volume_shape_for(volume_sizing sizing) {
    uint64_t sets = sizing.size_bytes / sizing.average_object_bytes * SLOTS_PER_OBJECT / SET_WAYS;
    volume_shape shape = {
        .segment_size = segment_size_for(sizing.size_bytes),
        .set_count = (sets / GROUPS_MULTIPLE + 1) * GROUPS_MULTIPLE,
        .split = 1,
    };
    shape.segment_count = MAX(segments_that_fit(&shape, sizing.size_bytes), SEGMENTS_LEAST);
    return shape;
}

/* The most groups, up to `most`, into which these can be merged. */
static uint64_t merged_group_count(uint64_t group_count, uint64_t most) {
    uint64_t factor = (group_count + most - 1) / most;
    while (group_count / GROUPS_MULTIPLE % factor != 0)
        factor++;
    return group_count / factor;
}

/* Splits are whole numbers, so a directory may be an eighth too small, or nearly twice too large.
 */
static void resize_directory(volume_shape *shape, uint64_t ideal_sets, uint64_t size_bytes) {
    uint64_t least_sets = ideal_sets - ideal_sets / 8;
    if (shape->set_count >= least_sets && shape->set_count < 2 * ideal_sets)
        return;
    volume_shape resized = *shape;
    uint64_t group_count = merged_group_count(shape_group_count(shape), ideal_sets);
    resized.split = MIN((least_sets + group_count - 1) / group_count, SPLIT_MOST);
    resized.set_count = group_count * resized.split;

    /* One that is only somewhat too small is not worth the records at the pool's end. */
    bool is_tolerable = shape->set_count < least_sets && shape->set_count >= ideal_sets / 3 * 2;
    uint64_t kept_segments = MIN(shape->segment_count, segments_that_fit(shape, size_bytes));
    if (!is_tolerable || segments_that_fit(&resized, size_bytes) >= kept_segments)
        *shape = resized;
}

bool volume_shape_resize(volume_shape *shape, volume_sizing sizing) {
    volume_shape ideal = volume_shape_for(sizing);
    resize_directory(shape, ideal.set_count, sizing.size_bytes);
    uint64_t fitting = segments_that_fit(shape, sizing.size_bytes);
    shape->segment_count = MAX(fitting, SEGMENTS_LEAST);
    return fitting >= SEGMENTS_LEAST || shape->segment_size <= ideal.segment_size;
}

bool volume_shape_is_valid(const volume_shape *shape) {
    return (shape->segment_size == segment_size_for(0) ||
            shape->segment_size == segment_size_for(16 * MIB) ||
            shape->segment_size == segment_size_for(32 * MIB)) &&
           shape->segment_count >= SEGMENTS_LEAST &&
           shape->segment_count <= STORE_DISK_BYTES_MOST / shape->segment_size &&
           shape->split > 0 && shape->split <= SPLIT_MOST && shape->set_count > 0 &&
           shape->set_count <= STORE_DISK_BYTES_MOST / SET_SIZE &&
           shape->set_count % (shape->split * GROUPS_MULTIPLE) == 0;
}
