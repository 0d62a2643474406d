/* Writes and merges, with the versions and floors that decide which record stands. */
#include "dcache/records/table_private.h"

#include <xxhash.h>

enum { FLOOR_KEY_SIZE = 2 };

/* A clock that is further ahead than this was made by a time of day that has been set back. */
enum { CLOCK_LEAD_MAX_MS = 1000 };

/* While a table's floor lies in the future, a key's writes are stamped 1, 2, 3... above it. The
 * next floor must overtake them even if its node has seen none, as on Redis. */
enum { UNSEEN_REWRITES_MAX = 1 << 20 };

/* A clock mark covers the writes of this much more time, so that few are needed. */
enum { CLOCK_MARK_MARGIN_MS = 10000, CLOCK_MARK_KEY_SIZE = FLOOR_KEY_SIZE + 4 };

/* A smaller purge log is not worth freeing: a purge whose record is freed while it awaits
 * confirmation cannot be confirmed. */
#define PURGE_LOG_KEPT_BYTES MIB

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
                table_entry_drop(table, &slice->part, entry);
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
    if (!table_has_room(table, at, item, is_own))
        return TABLE_FULL;
    item->keep_ms = MAX(item->keep_ms, at->held.keep_ms);
    if (at->entry)
        table_entry_drop(table, &at->slice->part, at->entry);
    table_entry_add(table, &at->slice->part, item, at->hash, now_ms);
    note_floor(table, item);
    note_clock_mark(table, item);
    return TABLE_STORED;
}

static table_result write_own(record_table *table, record item, bool needs_live, table_time time,
                              record *written) {
    if (!record_is_valid(&item))
        return TABLE_INVALID;
    place at = table_place_lock(table, item.key, time.now_ms);
    table_result result = TABLE_ABSENT;
    if (!needs_live || at.held.ttl_ms > 0) {
        item.version = next_version(table, &at, item.key, time.wall_ms);
        result = place_store(table, &at, &item, true, time.now_ms);
    }
    slice_unlock(at.slice);
    if (result == TABLE_STORED) {
        apply_purge_floors(table, &item, time.now_ms);
        table_keep_to_budget(table, item.key);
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
    place at = table_place_lock(table, item.key, now_ms);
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
        table_keep_to_budget(table, item.key);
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

    place at = table_place_lock(table, key, true_time.now_ms);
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
    place at = table_place_lock(table, key, now_ms);
    if (at.entry && at.entry->clock == version.clock && at.entry->writer == version.writer)
        table_entry_drop(table, &at.slice->part, at.entry);
    slice_unlock(at.slice);
}
