#include "proxy/store/collector.h"

#include "base/telemetry/metrics.h"

typedef enum record_fate { FATE_MOVED, FATE_DROPPED } record_fate;
static const char *const fate_names[] = {"moved", "dropped"};
METRIC_COUNTER_BY(collected_bytes, METRICS_PROXY, "tlsfarm_store_collected_bytes_total",
                  "Live bytes in the arenas that were collected.", "fate", fate_names);

/* Left free by writes, for the records that collection moves. */
#define RESERVED_ARENAS 1

/* In a vector, beside the keys of a body's fragments. */
#define METADATA_ALLOWANCE (128 * KIB)

typedef enum strictness {
    KEEP_ALL,    /* the arena is nearly empty: packing it is enough */
    KEEP_WORTHY, /* the rule */
    KEEP_PINNED, /* a whole lap of the pool has not freed enough */
} strictness;

void collector_init(collector *sweeper, pool_set *set, pool *space, double traffic_weight) {
    *sweeper = (collector){
        .set = set,
        .space = space,
        .policy = worth_policy_for(space->arenas.shape.arena_count, traffic_weight),
        .arena_bytes = memory_alloc(space->arenas.shape.arena_size),
    };
}

void collector_free(collector *sweeper) {
    free(sweeper->arena_bytes);
}

uint64_t collector_largest_object(const collector *sweeper) {
    pool_shape shape = sweeper->space->arenas.shape;
    uint64_t usable = shape.arena_count - sweeper->policy.high_mark - STREAM_KINDS;
    uint64_t by_room = usable * (shape.arena_size / FRAGMENT_SIZE) * 9 / 10;
    uint64_t by_keys =
        (MIN(shape.arena_size, PAYLOAD_MOST) - METADATA_ALLOWANCE) / sizeof(store_key);
    return MIN(by_room, by_keys) * FRAGMENT_SIZE;
}

typedef struct arena_counts {
    size_t free, spare;
} arena_counts;

static arena_counts count_arenas(pool *space) {
    pool_lock(space);
    arena_counts counts = {space->arenas.counts[ARENA_FREE], arena_map_spare(&space->arenas)};
    pool_unlock(space);
    return counts;
}

/* Locks, if the directory still points to this copy of the record. */
static bool lock_if_live(pool *space, const record *stored, uint64_t place, slot *found) {
    if (!pool_lock_slot(space, &stored->key, stored->kind, found))
        return false;
    if (found->place != place)
        pool_unlock(space);
    return found->place == place;
}

static bool stays(collector *sweeper, const record *stored, const slot *found, strictness rule) {
    if (stored->kind == RECORD_FRAGMENT && pin_table_has(&sweeper->set->pins, &stored->key, false))
        return true;
    if (found->shares == 0 || rule == KEEP_PINNED)
        return false;
    return rule == KEEP_ALL || worth_keeping(&sweeper->policy, found->uses, found->cost);
}

static void release_bodies(collector *sweeper, const record *stored) {
    vector_record vector;
    if (!record_is_sound(stored, sweeper->space->label.id) ||
        !vector_decode(stored->payload, &vector))
        return;
    for (size_t i = 0; i < vector.count; i++) {
        pool_set_unshare(sweeper->set, &vector.items[i]);
        pool_set_tidy(sweeper->set, &vector.items[i]);
    }
}

/* Returns how many bytes it moved. */
static size_t collect_record(collector *sweeper, const record *stored, uint64_t place,
                             strictness rule) {
    pool *space = sweeper->space;
    slot found;
    if (!lock_if_live(space, stored, place, &found))
        return 0;
    bool moves = found.size == stored->payload.size && stays(sweeper, stored, &found, rule);
    pool_unlock(space);

    /* With room for its reach too, a vector and its small body stay side by side. */
    stream_kind kind = pool_stream_for(found.size);
    size_t extent = record_extent(found.size);
    if (moves && pool_room(space, kind) < extent + found.reach * REACH_UNIT)
        moves = pool_open_arena(space, kind);

    /* On a disk that has begun to fail, a record is safest where it is. */
    if (atomic_load(&space->failing) || !lock_if_live(space, stored, place, &found))
        return 0;
    if (moves) {
        found.place = pool_append(space, kind, stored);
        if (rule == KEEP_WORTHY && found.uses > 0)
            found.uses--; /* it must be used again to stay for ever */
        directory_update(&space->index, &found);
    } else {
        directory_remove(&space->index, &found);
    }
    pool_unlock(space);

    if (!moves && stored->kind == RECORD_VECTOR)
        release_bodies(sweeper, stored);
    metric_add_at(&collected_bytes, moves ? FATE_MOVED : FATE_DROPPED, extent);
    return moves ? extent : 0;
}

static bool is_empty(pool *space, size_t number) {
    pool_lock(space);
    bool empty = space->arenas.rows[number].live_bytes == 0;
    pool_unlock(space);
    return empty;
}

typedef struct place_range {
    uint64_t start, end;
} place_range;

static bool is_in_range(slot *judged, void *context) {
    const place_range *range = context;
    return judged->place >= range->start && judged->place < range->end;
}

/* For a damaged arena, whose records cannot all be told from its bytes. */
static void forget_arena(pool *space, size_t number) {
    uint64_t size = space->arenas.shape.arena_size;
    pool_sweep(space, is_in_range, &(place_range){number * size, (number + 1) * size});
    pool_lock(space);
    arena_map_empty(&space->arenas, number);
    pool_unlock(space);
}

static bool collect_arena(collector *sweeper, strictness rule) {
    pool *space = sweeper->space;
    if (atomic_load(&space->failing) || (count_arenas(space).free == 0 && !pool_checkpoint(space)))
        return false;

    bool is_sparse;
    pool_lock(space);
    size_t number = arena_map_choose(&space->arenas, &is_sparse);
    pool_unlock(space);
    if (number == ARENA_NONE)
        return false;
    if (is_sparse && rule == KEEP_WORTHY)
        rule = KEEP_ALL;

    size_t size = space->arenas.shape.arena_size, moved = 0;
    span bytes = span_make(sweeper->arena_bytes, size);
    if (!pool_read_arena(space, number, sweeper->arena_bytes))
        bytes.size = 0;
    record stored;
    for (size_t at = 0; record_parse(span_after(bytes, at), &stored);
         at += record_extent(stored.payload.size))
        moved += collect_record(sweeper, &stored, number * size + at, rule);

    if (atomic_load(&space->failing))
        return false;
    if (!is_empty(space, number))
        forget_arena(space, number);
    if (rule == KEEP_WORTHY)
        worth_note_collected(&sweeper->policy, (double)moved / (double)size);
    return true;
}

void collector_step(collector *sweeper) {
    pool *space = sweeper->space;
    sweeper->steps_left--;
    if (count_arenas(space).spare >= sweeper->policy.high_mark ||
        !collect_arena(sweeper, KEEP_WORTHY))
        sweeper->steps_left = 0;
    if (sweeper->steps_left == 0 && !atomic_load(&space->failing))
        pool_checkpoint(space);
}

static bool catch_up(collector *sweeper) {
    pool *space = sweeper->space;
    size_t lap = space->arenas.shape.arena_count;
    for (size_t i = 0; i < 2 * lap && count_arenas(space).spare < sweeper->policy.low_mark; i++)
        if (!collect_arena(sweeper, i < lap ? KEEP_WORTHY : KEEP_PINNED))
            break;
    return pool_checkpoint(space) && count_arenas(space).free > RESERVED_ARENAS;
}

bool collector_make_room(collector *sweeper, stream_kind kind, size_t extent) {
    pool *space = sweeper->space;
    if (atomic_load(&space->failing))
        return false;
    if (pool_room(space, kind) >= extent)
        return true;

    if (count_arenas(space).free <= RESERVED_ARENAS && !catch_up(sweeper))
        return false;
    if (pool_room(space, kind) < extent && !pool_open_arena(space, kind))
        return false;
    atomic_fetch_add_explicit(&sweeper->set->clock, 1, memory_order_relaxed);
    if (!collector_is_running(sweeper) && count_arenas(space).spare < sweeper->policy.low_mark)
        sweeper->steps_left = space->arenas.shape.arena_count;
    return true;
}
