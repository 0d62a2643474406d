#include "dcache/records/table.h"

#include "base/core/memory.h"
#include "dcache/records/buzhash.h"
#include "dcache/records/purge_record.h"
#include "dcache/records/shard.h"

#include <pthread.h>
#include <stdatomic.h>
#include <xxhash.h>

enum { SWEEP_STEP_ENTRIES = 4096, WALK_ENTRY_COST = 8, FLOOR_KEY_SIZE = 2 };

/* A clock that is further ahead than this was made by a time of day that has been set back. */
enum { CLOCK_LEAD_MAX_MS = 1000 };

/* While a table's floor lies in the future, a key's writes are stamped 1, 2, 3... above it. The
 * next floor must overtake them even if its node has seen none, as on Redis. */
enum { UNSEEN_REWRITES_MAX = 1 << 20 };

/* A clock mark covers the writes of this much more time, so that few are needed. */
enum { CLOCK_MARK_MARGIN_MS = 10000, CLOCK_MARK_KEY_SIZE = FLOOR_KEY_SIZE + 4 };

/* Revocations may take this much however small the budget is, and purges as much again. */
#define SYSTEM_LEAST_BYTES (16 * MIB)

/* A smaller purge log is not worth freeing: a purge whose record is freed while it awaits
 * confirmation cannot be confirmed. */
#define PURGE_LOG_KEPT_BYTES MIB

typedef struct table_slice {
    pthread_mutex_t lock;
    shard part;
    list pins;
    uint64_t floors_applied; /* the `floor_changes` up to which purged entries are gone */
} table_slice;

struct record_table {
    buzhash hasher;
    size_t budget_bytes;
    _Atomic uint32_t writer;
    table_visitor *merged;
    void *merged_context;
    atomic_bool state_evictable, keeps_tombstones;
    _Atomic uint64_t lost_ms; /* added to the caller's time wherever that meets a shard */

    _Atomic uint64_t floors[256]; /* by table: an earlier clock is purged */
    _Atomic uint64_t floor_changes;

    pthread_mutex_t purge_lock; /* over `purge_floors`; taken before a slice's */
    purge_floors purge_floors;
    _Atomic size_t purge_bytes; /* the part of the system class that is purges */

    _Atomic uint64_t clock;       /* of this node's last write, but for what its key required */
    _Atomic uint64_t latest[256]; /* by table: the latest clock made or seen */
    _Atomic size_t state_tombstone_bytes;
    _Atomic size_t bytes[RECORD_CLASS_COUNT], entries[RECORD_CLASS_COUNT];
    _Atomic size_t tombstones[RECORD_CLASS_COUNT];
    _Atomic uint64_t evictions;
    _Atomic uint64_t evicted_state_clock; /* the latest; 0 if no state has been evicted */
    atomic_uint eviction_slice;
    unsigned sweep_slice;

    table_slice slices[TABLE_SLICES];
};

/* A key's place in the table, whose slice is locked. */
typedef struct place {
    table_slice *slice;
    uint32_t hash;
    shard_entry *entry; /* whatever is stored there, or NULL */
    record held;        /* all zero unless that entry still counts */
} place;

record_table *table_create(size_t budget_bytes, uint32_t writer, uint64_t seed) {
    record_table *table = NEW(record_table);
    buzhash_draw(&table->hasher, seed);
    table->budget_bytes = budget_bytes;
    table->writer = writer;
    pthread_mutex_init(&table->purge_lock, NULL);
    for (size_t i = 0; i < TABLE_SLICES; i++) {
        pthread_mutex_init(&table->slices[i].lock, NULL);
        shard_init(&table->slices[i].part);
        list_init(&table->slices[i].pins);
    }
    return table;
}

void table_destroy(record_table *table) {
    for (size_t i = 0; i < TABLE_SLICES; i++) {
        shard_free(&table->slices[i].part);
        pthread_mutex_destroy(&table->slices[i].lock);
    }
    purge_floors_free(&table->purge_floors);
    pthread_mutex_destroy(&table->purge_lock);
    free(table);
}

void table_set_state_evictable(record_table *table, bool evictable) {
    table->state_evictable = evictable;
}

void table_set_keeps_tombstones(record_table *table, bool keeps) {
    table->keeps_tombstones = keeps;
}

void table_lose_time(record_table *table, uint64_t lost_ms) {
    table->lost_ms += lost_ms;
}

void table_set_writer(record_table *table, uint32_t writer) {
    table->writer = writer;
}

void table_observe_merges(record_table *table, table_visitor *merged, void *context) {
    table->merged = merged;
    table->merged_context = context;
}

size_t table_record_cost(size_t key_size, size_t value_size) {
    return shard_entry_cost(key_size, value_size);
}

static table_slice *slice_lock(record_table *table, size_t index) {
    table_slice *slice = &table->slices[index % TABLE_SLICES];
    pthread_mutex_lock(&slice->lock);
    return slice;
}

static void slice_unlock(table_slice *slice) {
    pthread_mutex_unlock(&slice->lock);
}

static bool is_purged(const record_table *table, span key, uint64_t clock) {
    return clock < table->floors[record_table_of(key)];
}

static bool still_counts(const record_table *table, const record *item) {
    return item->keep_ms > 0 && !is_purged(table, item->key, item->version.clock);
}

static record view_of(const record_table *table, const shard *part, const shard_entry *entry,
                      uint64_t now_ms) {
    return shard_view(part, entry, now_ms + table->lost_ms);
}

static uint32_t hash_of(const record_table *table, span key) {
    return (uint32_t)buzhash_of(&table->hasher, key);
}

static place place_of(record_table *table, span key) {
    uint32_t hash = hash_of(table, key);
    return (place){.hash = hash, .slice = slice_lock(table, XXH3_64bits(key.data, key.size))};
}

void table_expect(record_table *table, span key) {
    place at = place_of(table, key);
    shard_expect(&at.slice->part, at.hash);
    slice_unlock(at.slice);
}

static size_t cost_of(const shard_entry *entry) {
    return entry ? shard_entry_cost(entry->key_size, entry->value_size) : 0;
}

static void entry_add(record_table *table, shard *part, const record *item, uint32_t hash,
                      uint64_t now_ms) {
    shard_entry *entry = shard_insert(part, item, hash, now_ms + table->lost_ms);
    record_class kind = record_class_of(item->key);
    table->bytes[kind] += cost_of(entry);
    table->entries[kind]++;
    if (record_table_of(item->key) == TABLE_PURGES)
        table->purge_bytes += cost_of(entry);
    if (entry->is_tombstone)
        table->tombstones[kind]++;
    if (entry->is_tombstone && kind == RECORD_STATE)
        table->state_tombstone_bytes += cost_of(entry);
}

static void entry_drop(record_table *table, shard *part, shard_entry *entry) {
    record_class kind = record_class_of(shard_entry_key(entry));
    if (record_table_of(shard_entry_key(entry)) == TABLE_PURGES)
        table->purge_bytes -= cost_of(entry);
    table->bytes[kind] -= cost_of(entry);
    if (entry->is_tombstone)
        table->tombstones[kind]--;
    if (entry->is_tombstone && kind == RECORD_STATE)
        table->state_tombstone_bytes -= cost_of(entry);
    table->entries[kind]--;
    shard_remove(part, entry, hash_of(table, shard_entry_key(entry)));
}

/* How long the tombstone of an entry that has run out is still of use, if it is to be kept. */
static uint64_t extra_keep_ms(const record_table *table, const record *item) {
    if (!table->keeps_tombstones || record_class_of(item->key) != RECORD_STATE ||
        table->state_tombstone_bytes + shard_entry_cost(item->key.size, 0) >
            table->budget_bytes / 16)
        return 0;
    uint64_t latest = MAX(table->clock, item->version.clock);
    uint64_t age_ms = (latest - item->version.clock) >> RECORD_CLOCK_COUNTER_BITS;
    return RECORD_LIFETIME_MAX_MS - MIN(age_ms, RECORD_LIFETIME_MAX_MS);
}

/* A value that runs out before its record's time to be kept leaves a tombstone. */
static void expire(record_table *table, shard *part, shard_entry *entry, uint64_t now_ms) {
    record left = view_of(table, part, entry, now_ms);
    char key[RECORD_KEY_MAX];
    left.key.data = memcpy(key, left.key.data, left.key.size);
    entry_drop(table, part, entry);
    if (left.keep_ms == 0)
        left.keep_ms = extra_keep_ms(table, &left);
    if (left.keep_ms > 0)
        entry_add(table, part, &left, hash_of(table, left.key), now_ms);
}

static place place_lock(record_table *table, span key, uint64_t now_ms) {
    place at = place_of(table, key);
    shard *part = &at.slice->part;
    at.entry = shard_find(part, key, at.hash);
    record held = at.entry ? view_of(table, part, at.entry, now_ms) : (record){0};
    if (at.entry && held.keep_ms == 0 && extra_keep_ms(table, &held) > 0) {
        expire(table, part, at.entry, now_ms); /* ahead of the sweep */
        at.entry = shard_find(part, key, at.hash);
        held = at.entry ? view_of(table, part, at.entry, now_ms) : (record){0};
    }
    if (still_counts(table, &held))
        at.held = held;
    return at;
}

static size_t total_bytes(const record_table *table) {
    return table->bytes[RECORD_SESSION] + table->bytes[RECORD_SYSTEM] + table->bytes[RECORD_STATE];
}

/* Raises `value` to at least `least`. True if that changed it. */
static bool raise_to(_Atomic uint64_t *value, uint64_t least) {
    uint64_t seen = *value;
    while (seen < least)
        if (atomic_compare_exchange_weak(value, &seen, least))
            return true;
    return false;
}

void table_pin_key(record_table *table, table_pin *pin, span key) {
    place at = place_of(table, key);
    pin->key = key;
    list_push_back(&at.slice->pins, &pin->link);
    slice_unlock(at.slice);
}

void table_unpin(record_table *table, table_pin *pin) {
    if (!pin->key.data)
        return;
    place at = place_of(table, pin->key);
    list_remove(&pin->link);
    slice_unlock(at.slice);
    *pin = (table_pin){0};
}

static bool is_pinned(table_slice *slice, span key) {
    LIST_EACH (link, &slice->pins)
        if (span_equal(CONTAINER_OF(link, table_pin, link)->key, key))
            return true;
    return false;
}

static shard_entry *oldest_unpinned(table_slice *slice, record_class kind) {
    LIST_EACH (link, &slice->part.arrivals[kind]) {
        shard_entry *entry = CONTAINER_OF(link, shard_entry, arrival);
        if (!is_pinned(slice, shard_entry_key(entry)))
            return entry;
    }
    return NULL;
}

/* Drops the oldest arrival of a slice that holds at least its share of the class. That keeps slices
 * level, so a record that was just fetched outlasts the older ones of the whole table. */
static bool evict_one(record_table *table, record_class kind, span spared_key) {
    size_t share = table->entries[kind] / TABLE_SLICES;
    for (size_t tried = 0; tried < TABLE_SLICES; tried++) {
        table_slice *slice = slice_lock(table, table->eviction_slice++);
        shard *part = &slice->part;
        shard_entry *oldest =
            part->class_counts[kind] >= share ? oldest_unpinned(slice, kind) : NULL;
        bool evicts = oldest && !span_equal(shard_entry_key(oldest), spared_key);
        if (evicts && kind == RECORD_STATE)
            raise_to(&table->evicted_state_clock, oldest->clock);
        if (evicts)
            entry_drop(table, part, oldest);
        slice_unlock(slice);
        if (evicts)
            return true;
    }
    return false;
}

/* Sessions keep a sixteenth of the budget, whatever else is held. */
static void keep_to_budget(record_table *table, span spared_key) {
    while (total_bytes(table) > table->budget_bytes) {
        size_t session_bytes = table->bytes[RECORD_SESSION];
        bool evicts_state = table->state_evictable && table->bytes[RECORD_STATE] > session_bytes;
        if (!evicts_state && session_bytes <= table->budget_bytes / 16)
            return;
        if (!evict_one(table, evicts_state ? RECORD_STATE : RECORD_SESSION, spared_key))
            return;
        table->evictions++;
    }
}

static size_t own_state_limit(const record_table *table) {
    return table->budget_bytes / 4 * 3;
}

static size_t room_below(size_t limit_bytes, size_t used_bytes) {
    return limit_bytes - MIN(used_bytes, limit_bytes);
}

/* How many more bytes records like this one may take. Another node's write gets more slack than our
 * own, as its writer admitted it from an earlier report of our room. Purging everything is never
 * refused, and nor is revoking everything, whose key is too short to name any one session. */
static size_t room_for(const record_table *table, const record *item, bool is_own) {
    if (record_class_of(item->key) == RECORD_STATE && !table->state_evictable)
        return room_below(is_own ? own_state_limit(table) : table->budget_bytes / 8 * 7,
                          table->bytes[RECORD_STATE]);
    if (!is_own)
        return SIZE_MAX;

    size_t limit_bytes = MAX(table->budget_bytes / 8, SYSTEM_LEAST_BYTES);
    size_t purge_bytes = table->purge_bytes, system_bytes = table->bytes[RECORD_SYSTEM];
    purge_record order;
    if (purge_record_read(item, &order) && order.kind != PURGE_ALL)
        return room_below(limit_bytes, purge_bytes);
    if (record_table_of(item->key) == TABLE_REVOCATIONS && item->key.size > 2)
        return room_below(limit_bytes, system_bytes - MIN(purge_bytes, system_bytes));
    return SIZE_MAX;
}

static bool has_room(const record_table *table, const place *at, const record *item, bool is_own) {
    size_t cost = shard_entry_cost(item->key.size, item->value.size), freed = cost_of(at->entry);
    return cost <= freed || cost - freed <= room_for(table, item, is_own);
}

void table_advance_clock(record_table *table, uint64_t clock) {
    raise_to(&table->clock, clock);
}

bool table_has_seen_future(const record_table *table, uint8_t id, uint64_t wall_ms) {
    return MAX(table->latest[id], table->floors[id]) >> RECORD_CLOCK_COUNTER_BITS > wall_ms;
}

/* The clock of a revocation of all is an epoch of sessions, as TABLE_HISTORY's is; see
 * revocations.h. */
static bool starts_epoch(span key) {
    return key.size == 1 && record_table_of(key) == TABLE_REVOCATIONS;
}

/* The latest clock that a write to this key must overtake. */
static uint64_t clock_to_overtake(const record_table *table, const place *at, span key) {
    uint8_t id = record_table_of(key);
    uint64_t least = MAX(at->entry ? at->entry->clock : 0, table->floors[id]);
    if (id == TABLE_FLOORS && key.size == FLOOR_KEY_SIZE)
        return MAX(least, table->latest[record_table_of(span_after(key, 1))]);
    return starts_epoch(key) ? MAX(least, table->latest[TABLE_HISTORY]) : least;
}

static record_version next_version(record_table *table, const place *at, span key,
                                   uint64_t wall_ms) {
    uint64_t wall_clock = wall_ms << RECORD_CLOCK_COUNTER_BITS, last = table->clock;
    if (last >> RECORD_CLOCK_COUNTER_BITS > wall_ms + CLOCK_LEAD_MAX_MS)
        atomic_compare_exchange_strong(&table->clock, &last, wall_clock);
    table_advance_clock(table, wall_clock);
    uint64_t clock = ++table->clock, least = clock_to_overtake(table, at, key) + 1;
    if (record_table_of(key) == TABLE_FLOORS && least > clock)
        least += UNSEEN_REWRITES_MAX;
    clock = MAX(clock, least);
    if (starts_epoch(key)) /* two nodes that overtake one epoch must not begin the same one */
        clock += XXH3_64bits_withSeed(NULL, 0, table->writer) % (1 << RECORD_CLOCK_COUNTER_BITS);
    raise_to(&table->latest[record_table_of(key)], clock);
    return (record_version){clock, table->writer};
}

/* A clock mark's key is TABLE_FLOORS, the table and the writer (4); its value is a clock (8). */
static void note_clock_mark(record_table *table, const record *item) {
    if (record_table_of(item->key) != TABLE_FLOORS || item->key.size != CLOCK_MARK_KEY_SIZE)
        return;
    span marked = span_after(item->key, 1);
    cursor value = cursor_over(item->value);
    if (record_class_of(marked) == RECORD_STATE)
        raise_to(&table->latest[record_table_of(marked)], cursor_integer(&value, 8));
}

static void note_floor(record_table *table, const record *item) {
    if (record_table_of(item->key) != TABLE_FLOORS || item->key.size != FLOOR_KEY_SIZE)
        return;
    span purged = span_after(item->key, 1);
    if (record_class_of(purged) != RECORD_SYSTEM &&
        raise_to(&table->floors[record_table_of(purged)], item->version.clock))
        table->floor_changes++;
}

/* Frees the records of the purges that a stored purge of everything has made needless. */
static void apply_purge_floors(record_table *table, const record *item, uint64_t now_ms) {
    cursor floors = cursor_over(purge_record_floors(item));
    if (floors.rest.size == 0)
        return;
    pthread_mutex_lock(&table->purge_lock);
    purge_floors_expire(&table->purge_floors, now_ms);
    for (purge_floor floor; purge_floor_next(&floors, &floor);)
        purge_floors_raise(&table->purge_floors, floor, now_ms);
    for (size_t i = 0; i < TABLE_SLICES; i++) {
        table_slice *slice = slice_lock(table, i);
        LIST_EACH (link, &slice->part.arrivals[RECORD_SYSTEM]) {
            shard_entry *entry = CONTAINER_OF(link, shard_entry, arrival);
            record held = view_of(table, &slice->part, entry, now_ms);
            if (purge_floors_void(&table->purge_floors, &held))
                entry_drop(table, &slice->part, entry);
        }
        slice_unlock(slice);
    }
    pthread_mutex_unlock(&table->purge_lock);
}

bool table_purge_is_void(record_table *table, const record *item) {
    if (record_table_of(item->key) != TABLE_PURGES)
        return false;
    pthread_mutex_lock(&table->purge_lock);
    bool is_void = purge_floors_void(&table->purge_floors, item);
    pthread_mutex_unlock(&table->purge_lock);
    return is_void;
}

typedef struct floor_survey {
    purge_floors held;
    uint64_t now_ms;
} floor_survey;

static void survey_purge(void *context, const record *item) {
    floor_survey *survey = context;
    purge_record order;
    if (purge_record_read(item, &order))
        purge_floors_raise(&survey->held, (purge_floor){order.ring, order.number, item->keep_ms},
                           survey->now_ms);
}

/* The floors known so far are repeated, since the record that brought them is freed too. They come
 * last, because they free nothing more if the text runs out of room. */
void table_write_purge_floors(record_table *table, uint64_t now_ms, buffer *text) {
    if (table->purge_bytes < PURGE_LOG_KEPT_BYTES)
        return;
    floor_survey survey = {.now_ms = now_ms};
    table_visit(table, TABLE_PURGES, now_ms, survey_purge, &survey);
    purge_floors_write(&survey.held, now_ms, text);
    purge_floors_free(&survey.held);
    pthread_mutex_lock(&table->purge_lock);
    purge_floors_write(&table->purge_floors, now_ms, text);
    pthread_mutex_unlock(&table->purge_lock);
}

/* Replaces what is at a place. The new record is kept at least as long as the old one would have
 * been. Otherwise a copy of the old one, on a node that was away, could outlive it and come
 * back. */
static table_result place_store(record_table *table, place *at, record *item, bool is_own,
                                uint64_t now_ms) {
    if (!has_room(table, at, item, is_own))
        return TABLE_FULL;
    item->keep_ms = MAX(item->keep_ms, at->held.keep_ms);
    if (at->entry)
        entry_drop(table, &at->slice->part, at->entry);
    entry_add(table, &at->slice->part, item, at->hash, now_ms);
    note_floor(table, item);
    note_clock_mark(table, item);
    return TABLE_STORED;
}

static table_result write_own(record_table *table, record item, bool needs_live, table_time time,
                              record *written) {
    if (!record_is_valid(&item))
        return TABLE_INVALID;
    place at = place_lock(table, item.key, time.now_ms);
    table_result result = TABLE_ABSENT;
    if (!needs_live || at.held.ttl_ms > 0) {
        item.version = next_version(table, &at, item.key, time.wall_ms);
        result = place_store(table, &at, &item, true, time.now_ms);
    }
    slice_unlock(at.slice);
    if (result == TABLE_STORED) {
        apply_purge_floors(table, &item, time.now_ms);
        keep_to_budget(table, item.key);
        *written = item;
    }
    return result;
}

static table_result write_value(record_table *table, span key, span value, uint64_t ttl_ms,
                                bool needs_live, table_time time, record *written) {
    record item = {.key = key, .value = value, .ttl_ms = ttl_ms, .keep_ms = ttl_ms};
    return ttl_ms > 0 ? write_own(table, item, needs_live, time, written) : TABLE_INVALID;
}

table_result table_add(record_table *table, span key, span value, uint64_t ttl_ms, table_time time,
                       record *written) {
    return write_value(table, key, value, ttl_ms, false, time, written);
}

table_result table_update(record_table *table, span key, span value, uint64_t ttl_ms,
                          table_time time, record *written) {
    return write_value(table, key, value, ttl_ms, true, time, written);
}

table_result table_delete(record_table *table, span key, uint64_t keep_ms, table_time time,
                          record *written) {
    record tombstone = {.key = key, .value = SPAN(""), .keep_ms = MAX(keep_ms, 1)};
    return write_own(table, tombstone, false, time, written);
}

table_result table_purge(record_table *table, uint8_t id, table_time time, char key[2],
                         record *written) {
    if (id != TABLE_SESSIONS && id < TABLE_FIRST_STATE)
        return TABLE_INVALID;
    key[0] = TABLE_FLOORS;
    key[1] = (char)id;
    return table_add(table, span_make(key, FLOOR_KEY_SIZE), SPAN(""), RECORD_LIFETIME_MAX_MS, time,
                     written);
}

static bool may_have_evicted_later(const record_table *table, const record *item) {
    return record_class_of(item->key) == RECORD_STATE && table->state_evictable &&
           item->version.clock <= table->evicted_state_clock;
}

static table_result merge(record_table *table, const record *incoming, bool is_asked,
                          uint64_t now_ms) {
    if (!record_is_valid(incoming))
        return TABLE_INVALID;
    if (!still_counts(table, incoming) || table_purge_is_void(table, incoming))
        return TABLE_STALE;
    raise_to(&table->latest[record_table_of(incoming->key)], incoming->version.clock);

    record item = *incoming;
    if (item.ttl_ms == 0)
        item.value = SPAN("");
    place at = place_lock(table, item.key, now_ms);
    table_result result = TABLE_STALE;
    if (at.held.keep_ms == 0 && !is_asked && may_have_evicted_later(table, &item))
        result = TABLE_DECLINED;
    else if (at.held.keep_ms == 0 || record_version_is_later(item.version, at.held.version))
        result = place_store(table, &at, &item, false, now_ms);
    else if (record_version_is_later(at.held.version, item.version))
        shard_keep_until(&at.slice->part, at.entry, now_ms + table->lost_ms + item.keep_ms);
    slice_unlock(at.slice);

    if (result == TABLE_STORED) {
        apply_purge_floors(table, &item, now_ms);
        keep_to_budget(table, item.key);
        if (table->merged)
            table->merged(table->merged_context, &item);
    }
    return result;
}

table_result table_merge(record_table *table, const record *incoming, uint64_t now_ms) {
    return merge(table, incoming, true, now_ms);
}

table_result table_merge_unasked(record_table *table, const record *incoming, uint64_t now_ms) {
    return merge(table, incoming, false, now_ms);
}

/* The mark's own version is by the true time: release 0.1 sets its clock by what it merges. */
bool table_mark_clock(record_table *table, const record *item, table_time true_time, buffer *room,
                      record *mark) {
    uint8_t id = record_table_of(item->key);
    if (item->version.clock < table->floors[id] + UNSEEN_REWRITES_MAX)
        return false;
    buffer_append(room, span_make((uint8_t[]){TABLE_FLOORS, id}, FLOOR_KEY_SIZE));
    buffer_append_integer(room, table->writer, 4);
    buffer_append_integer(
        room, item->version.clock + ((uint64_t)CLOCK_MARK_MARGIN_MS << RECORD_CLOCK_COUNTER_BITS),
        8);
    span key = span_first(buffer_span(room), CLOCK_MARK_KEY_SIZE);

    place at = place_lock(table, key, true_time.now_ms);
    cursor marked = cursor_over(at.held.value);
    bool is_covered = item->version.clock <= cursor_integer(&marked, 8);
    uint64_t clock = MAX(true_time.wall_ms << RECORD_CLOCK_COUNTER_BITS, at.held.version.clock + 1);
    slice_unlock(at.slice);
    *mark = (record){key,
                     span_after(buffer_span(room), key.size),
                     {clock, table->writer},
                     RECORD_LIFETIME_MAX_MS,
                     RECORD_LIFETIME_MAX_MS};
    return !is_covered && table_merge(table, mark, true_time.now_ms) == TABLE_STORED;
}

void table_forget(record_table *table, span key, record_version version, uint64_t now_ms) {
    place at = place_lock(table, key, now_ms);
    if (at.entry && at.entry->clock == version.clock && at.entry->writer == version.writer)
        entry_drop(table, &at.slice->part, at.entry);
    slice_unlock(at.slice);
}

bool table_read(record_table *table, span key, uint64_t now_ms, record *found, buffer *value) {
    if (key.size == 0)
        return false;
    place at = place_lock(table, key, now_ms);
    *found = at.held;
    found->key = key;
    found->value = SPAN("");
    if (value && at.held.value.size > 0) {
        buffer_append(value, at.held.value);
        found->value = span_after(buffer_span(value), buffer_size(value) - at.held.value.size);
    }
    slice_unlock(at.slice);
    return found->keep_ms > 0;
}

bool table_get(record_table *table, span key, uint64_t now_ms, buffer *value) {
    record found;
    return table_read(table, key, now_ms, &found, value) && found.ttl_ms > 0;
}

void table_visit(record_table *table, uint8_t id, uint64_t now_ms, table_visitor *visit,
                 void *context) {
    record_class kind = record_class_of(span_make(&id, 1));
    for (size_t i = 0; i < TABLE_SLICES; i++) {
        table_slice *slice = slice_lock(table, i);
        LIST_EACH (link, &slice->part.arrivals[kind]) {
            record item =
                view_of(table, &slice->part, CONTAINER_OF(link, shard_entry, arrival), now_ms);
            if (record_table_of(item.key) == id && item.ttl_ms > 0 && still_counts(table, &item))
                visit(context, &item);
        }
        slice_unlock(slice);
    }
}

static bool holds_any(const shard *part, unsigned classes) {
    for (unsigned i = 0; i < RECORD_CLASS_COUNT; i++)
        if ((classes & TABLE_CLASS_BIT(i)) && part->class_counts[i] > 0)
            return true;
    return false;
}

bool table_walk_step(record_table *table, table_walk *walk, size_t most_bytes, uint64_t now_ms,
                     table_visitor *visit, void *context) {
    for (size_t passed = 0; walk->slice < walk->end_slice; walk->slice++, walk->hash = 0) {
        table_slice *slice = slice_lock(table, walk->slice);
        const shard *part = &slice->part;
        uint64_t end = holds_any(part, walk->classes) ? HASH_INDEX_END : 0;
        while (walk->hash < end && passed <= most_bytes) {
            hash_search search = shard_search_on(part, &walk->hash);
            for (const shard_entry *entry; (entry = hash_search_next(&search));) {
                record item = view_of(table, part, entry, now_ms);
                passed += WALK_ENTRY_COST;
                if ((walk->classes & TABLE_CLASS_BIT(record_class_of(item.key))) &&
                    still_counts(table, &item)) {
                    passed += item.key.size + item.value.size;
                    visit(context, &item);
                }
            }
        }
        slice_unlock(slice);
        if (walk->hash < end)
            return true;
    }
    return false;
}

/* Returns how many entries it looked at. */
static size_t drop_purged(record_table *table, table_slice *slice) {
    uint64_t changes = table->floor_changes;
    if (slice->floors_applied == changes)
        return 0;
    slice->floors_applied = changes;
    size_t count = slice->part.count;
    for (size_t i = 0; i < RECORD_CLASS_COUNT; i++)
        LIST_EACH (link, &slice->part.arrivals[i]) {
            shard_entry *entry = CONTAINER_OF(link, shard_entry, arrival);
            if (is_purged(table, shard_entry_key(entry), entry->clock))
                entry_drop(table, &slice->part, entry);
        }
    return count;
}

/* Returns how many entries it looked at. */
static size_t slice_tidy(record_table *table, table_slice *slice, uint64_t now_ms) {
    size_t work = drop_purged(table, slice);
    for (shard_entry *due; (due = shard_first_due(&slice->part, now_ms + table->lost_ms)); work++)
        expire(table, &slice->part, due, now_ms);
    return work;
}

uint64_t table_digest(record_table *table, unsigned slice, unsigned classes, uint64_t now_ms) {
    table_slice *locked = slice_lock(table, slice);
    slice_tidy(table, locked, now_ms);
    uint64_t digest = 0;
    for (unsigned i = 0; i < RECORD_CLASS_COUNT; i++)
        if (classes & TABLE_CLASS_BIT(i))
            digest += locked->part.digests[i];
    slice_unlock(locked);
    return digest;
}

bool table_sweep(record_table *table, uint64_t now_ms) {
    size_t work = 0;
    for (size_t i = 0; i < TABLE_SLICES && work < SWEEP_STEP_ENTRIES; i++) {
        table_slice *slice = slice_lock(table, table->sweep_slice++);
        work += slice_tidy(table, slice, now_ms);
        slice_unlock(slice);
    }
    return work >= SWEEP_STEP_ENTRIES;
}

table_usage table_measure(const record_table *table) {
    size_t state_bytes = table->bytes[RECORD_STATE], limit = own_state_limit(table);
    table_usage usage = {
        .bytes = total_bytes(table),
        .budget_bytes = table->budget_bytes,
        .state_room_bytes = table->state_evictable ? SIZE_MAX : room_below(limit, state_bytes),
        .evictions = table->evictions,
        .holds_part_of_state = table->state_evictable && table->evicted_state_clock > 0,
    };
    for (size_t i = 0; i < RECORD_CLASS_COUNT; i++) {
        size_t tombstones = table->tombstones[i], entries = table->entries[i];
        usage.live[i] = entries - MIN(tombstones, entries);
        usage.tombstones += tombstones;
    }
    return usage;
}
