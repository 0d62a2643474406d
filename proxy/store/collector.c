#include "proxy/store/collector.h"

#include "base/telemetry/metrics.h"

typedef enum record_fate { FATE_MOVED, FATE_DROPPED } record_fate;
static const char *const fate_names[] = {"moved", "dropped"};
METRIC_COUNTER_BY(collected_bytes, METRICS_PROXY, "tlsfarm_store_collected_bytes_total",
                  "Live bytes in the arenas that were collected.", "fate", fate_names);

/* Segments that new writes may not take, so that collection has somewhere to move records. */
#define RESERVED_SEGMENTS 1

/* The room in a vector that is set aside for names and metadata. The rest can hold fragment keys,
 * which limits the size of a body. */
#define METADATA_ALLOWANCE (128 * KIB)

typedef enum strictness {
    KEEP_ALL,       /* the segment is nearly empty: packing it is enough */
    KEEP_BY_POLICY, /* the usual case */
    KEEP_PINNED,    /* collecting every segment once has not freed enough */
} strictness;

void collector_init(collector *gc, volume_set *set, volume *vol, double traffic_weight) {
    *gc = (collector){
        .set = set,
        .vol = vol,
        .policy = retention_policy_for(vol->segments.shape.segment_count, traffic_weight),
        .segment_bytes = memory_alloc(vol->segments.shape.segment_size),
    };
}

void collector_free(collector *gc) {
    free(gc->segment_bytes);
}

uint64_t collector_largest_object(const collector *gc) {
    volume_shape shape = gc->vol->segments.shape;
    uint64_t usable = shape.segment_count - gc->policy.high_mark - SEGMENT_KINDS;
    uint64_t by_room = usable * (shape.segment_size / FRAGMENT_SIZE) * 9 / 10;
    uint64_t by_keys =
        (MIN(shape.segment_size, PAYLOAD_MOST) - METADATA_ALLOWANCE) / sizeof(store_key);
    return MIN(by_room, by_keys) * FRAGMENT_SIZE;
}

typedef struct segment_counts {
    size_t free, spare;
} segment_counts;

static segment_counts count_segments(volume *vol) {
    volume_lock(vol);
    segment_counts counts = {vol->segments.counts[SEGMENT_FREE], segment_map_spare(&vol->segments)};
    volume_unlock(vol);
    return counts;
}

/* Returns true, with the volume locked, if the directory still points to this copy of the
 * record. */
static bool lock_if_live(volume *vol, const record *stored, uint64_t place, slot *found) {
    if (!volume_lock_slot(vol, &stored->key, stored->kind, found))
        return false;
    if (found->place != place)
        volume_unlock(vol);
    return found->place == place;
}

static bool stays(collector *gc, const record *stored, const slot *found, strictness rule) {
    if (stored->kind == RECORD_FRAGMENT && pin_table_has(&gc->set->pins, &stored->key, false))
        return true;
    if (found->shares == 0 || rule == KEEP_PINNED)
        return false;
    return rule == KEEP_ALL || retention_keeps(&gc->policy, found->uses, found->cost);
}

static void release_bodies(collector *gc, const record *stored) {
    vector_record vector;
    if (!record_is_sound(stored, gc->vol->label.id) || !vector_decode(stored->payload, &vector))
        return;
    for (size_t i = 0; i < vector.count; i++) {
        volume_set_unshare(gc->set, &vector.items[i]);
        volume_set_tidy(gc->set, &vector.items[i]);
    }
}

/* Returns how many bytes it moved. */
static size_t collect_record(collector *gc, const record *stored, uint64_t place, strictness rule) {
    volume *vol = gc->vol;
    slot found;
    if (!lock_if_live(vol, stored, place, &found))
        return 0;
    bool moves = found.size == stored->payload.size && stays(gc, stored, &found, rule);
    volume_unlock(vol);

    /* A small body lies right behind its vector, so that one read gets both. It will be moved next,
     * so make sure that it fits in the same segment. */
    segment_kind kind = segment_kind_for(found.size);
    size_t extent = record_extent(found.size);
    if (moves && volume_room(vol, kind) < extent + found.read_extra * READ_EXTRA_UNIT)
        moves = volume_open_segment(vol, kind);

    /* On a disk that has begun to fail, a record is safest where it is. */
    if (atomic_load(&vol->failing) || !lock_if_live(vol, stored, place, &found))
        return 0;
    if (moves) {
        found.place = volume_append(vol, kind, stored);
        if (rule == KEEP_BY_POLICY && found.uses > 0)
            found.uses--; /* so a record that gets no more hits goes in the end */
        directory_update(&vol->index, &found);
    } else {
        directory_remove(&vol->index, &found);
    }
    volume_unlock(vol);

    if (!moves && stored->kind == RECORD_VECTOR)
        release_bodies(gc, stored);
    metric_add_at(&collected_bytes, moves ? FATE_MOVED : FATE_DROPPED, extent);
    return moves ? extent : 0;
}

static bool is_empty(volume *vol, size_t number) {
    volume_lock(vol);
    bool empty = vol->segments.rows[number].live_bytes == 0;
    volume_unlock(vol);
    return empty;
}

typedef struct place_range {
    uint64_t start, end;
} place_range;

static bool is_in_range(slot *candidate, void *context) {
    const place_range *range = context;
    return candidate->place >= range->start && candidate->place < range->end;
}

/* Removes every slot that points into a segment. For a damaged one, whose records cannot all be
 * found by parsing it. */
static void forget_segment(volume *vol, size_t number) {
    uint64_t size = vol->segments.shape.segment_size;
    volume_sweep(vol, is_in_range, &(place_range){number * size, (number + 1) * size});
    volume_lock(vol);
    segment_map_empty(&vol->segments, number);
    volume_unlock(vol);
}

/* Whether collecting the segment would only copy it. */
static bool is_all_pinned(collector *gc, size_t number, span bytes) {
    uint64_t start = number * gc->vol->segments.shape.segment_size;
    size_t at = 0;
    for (record stored; record_parse(span_after(bytes, at), &stored);
         at += record_extent(stored.payload.size)) {
        slot found;
        if (stored.kind != RECORD_FRAGMENT || !pin_table_has(&gc->set->pins, &stored.key, false) ||
            !lock_if_live(gc->vol, &stored, start + at, &found))
            return false;
        volume_unlock(gc->vol);
    }
    return at > 0;
}

/* Whether a whole lap has found nothing but pinned fragments. Another would free nothing either,
 * until a pin goes or a new segment is closed. */
static bool is_exhausted(collector *gc) {
    uint64_t released_count = gc->set->pins.released_count;
    if (released_count != gc->released_count)
        gc->pinned_streak = 0;
    gc->released_count = released_count;
    volume_lock(gc->vol);
    size_t lap = gc->vol->segments.counts[SEGMENT_CLOSED];
    volume_unlock(gc->vol);
    return gc->pinned_streak >= lap;
}

static bool collect_segment(collector *gc, strictness rule) {
    volume *vol = gc->vol;
    if (atomic_load(&vol->failing) || is_exhausted(gc) ||
        (count_segments(vol).free == 0 && !volume_checkpoint(vol)))
        return false;

    bool is_sparse;
    volume_lock(vol);
    size_t number = segment_map_choose(&vol->segments, &is_sparse);
    volume_unlock(vol);
    if (number == SEGMENT_NONE)
        return false;
    if (is_sparse && rule == KEEP_BY_POLICY)
        rule = KEEP_ALL;

    size_t size = vol->segments.shape.segment_size, moved = 0;
    span bytes = span_make(gc->segment_bytes, size);
    if (!volume_read_segment(vol, number, gc->segment_bytes))
        bytes.size = 0;
    if (!is_sparse && is_all_pinned(gc, number, bytes)) {
        volume_lock(vol);
        segment_map_renew(&vol->segments, number);
        volume_unlock(vol);
        gc->pinned_streak++;
        return true;
    }
    gc->pinned_streak = 0;
    record stored;
    for (size_t at = 0; record_parse(span_after(bytes, at), &stored);
         at += record_extent(stored.payload.size))
        moved += collect_record(gc, &stored, number * size + at, rule);

    if (atomic_load(&vol->failing))
        return false;
    if (!is_empty(vol, number))
        forget_segment(vol, number);
    if (rule == KEEP_BY_POLICY)
        retention_note_collected(&gc->policy, (double)moved / (double)size);
    return true;
}

void collector_step(collector *gc) {
    volume *vol = gc->vol;
    gc->steps_left--;
    if (count_segments(vol).spare >= gc->policy.high_mark || !collect_segment(gc, KEEP_BY_POLICY))
        gc->steps_left = 0;
    if (gc->steps_left == 0 && !atomic_load(&vol->failing))
        volume_checkpoint(vol);
}

static bool catch_up(collector *gc) {
    volume *vol = gc->vol;
    size_t lap = vol->segments.shape.segment_count;
    for (size_t i = 0; i < 2 * lap && count_segments(vol).spare < gc->policy.low_mark; i++)
        if (!collect_segment(gc, i < lap ? KEEP_BY_POLICY : KEEP_PINNED))
            break;
    return volume_checkpoint(vol) && count_segments(vol).free > RESERVED_SEGMENTS;
}

bool collector_make_room(collector *gc, segment_kind kind, size_t extent) {
    volume *vol = gc->vol;
    if (!volume_is_loaded(vol) || vol->has_unread_sets || atomic_load(&vol->failing))
        return false;
    if (volume_room(vol, kind) >= extent)
        return true;

    if (count_segments(vol).free <= RESERVED_SEGMENTS && !catch_up(gc))
        return false;
    if (volume_room(vol, kind) < extent && !volume_open_segment(vol, kind))
        return false;
    gc->pinned_streak = 0;
    atomic_fetch_add_explicit(&gc->set->clock, 1, memory_order_relaxed);
    if (!collector_is_running(gc) && count_segments(vol).spare < gc->policy.low_mark)
        gc->steps_left = vol->segments.shape.segment_count;
    return true;
}
