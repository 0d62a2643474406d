/* One node's records: a sharded hash table that holds every virtual table, grows a slice at a time
 * and keeps to a memory budget. No I/O and no clock: the caller passes the time. Any thread may
 * call it, unless a function says otherwise. */
#pragma once

#include "base/core/buffer.h"
#include "base/core/list.h"
#include "dcache/records/record.h"

typedef struct record_table record_table;

/* Every node puts a key in the same slice, so two nodes can compare and repair slice by slice. */
enum { TABLE_SLICES = 256 };

typedef struct table_time {
    uint64_t now_ms;  /* monotonic: for lifetimes */
    uint64_t wall_ms; /* for versions */
} table_time;

typedef enum table_result {
    TABLE_STORED,
    TABLE_STALE,  /* this version or a later one is here, the record has run out, or it is purged */
    TABLE_ABSENT, /* UPDATE found no live record */
    TABLE_FULL,   /* nothing may be evicted to make room */
    TABLE_DECLINED, /* see table_merge_unasked */
    TABLE_INVALID,  /* fails record_is_valid */
} table_result;

/* `seed` draws the hash's byte table: give a secure random number outside tests. */
record_table *table_create(size_t budget_bytes, uint32_t writer, uint64_t seed);
void table_destroy(record_table *table);

/* Whether application state may be evicted, which is safe only where a second tier holds all of it.
 * Starts as false. */
void table_set_state_evictable(record_table *table, bool evictable);

/* Keeps whatever is stored under `key` from being evicted, even beyond the budget: between a
 * look-up and the read that follows it, an evicted record would pass for an absent one. The caller
 * owns the pin, zeroed at first, and its key. Unpinning a pin that is not in use does nothing. */
typedef struct table_pin {
    list link;
    span key;
} table_pin;

void table_pin_key(record_table *table, table_pin *pin, span key);
void table_unpin(record_table *table, table_pin *pin);

/* While this is set, state that runs out leaves a tombstone for as long as an earlier value of its
 * key could live, on a repository that is out of sight. These take at most a sixteenth of the
 * budget. Starts as false. */
void table_set_keeps_tombstones(record_table *table, bool keeps);

/* Ages every record by time that the caller's clock did not count. */
void table_lose_time(record_table *table, uint64_t lost_ms);

/* For a process that may be a copy of another. */
void table_set_writer(record_table *table, uint32_t writer);

/* Whether some record of a virtual table, or its purge, has had a version from after `wall_ms`. */
bool table_has_seen_future(const record_table *table, uint8_t id, uint64_t wall_ms);

/* Makes this node's writes later than `clock`, for as long as that is near its time of day. */
void table_advance_clock(record_table *table, uint64_t clock);

/* GET: appends a live record's value to `value`, which may be NULL. */
bool table_get(record_table *table, span key, uint64_t now_ms, buffer *value);

/* The whole record, even a tombstone. Its key is `key`; its value is appended to `value`, or left
 * empty if that is NULL. */
bool table_read(record_table *table, span key, uint64_t now_ms, record *found, buffer *value);

/* This node's own writes. Each stamps a new version and, if it stores, fills `written` with the
 * record to replicate, which points into the arguments. The version is the time of day, or just
 * later than that of the record or the purge that it follows. Other records do not raise it, so a
 * wrong clock's versions do not spread. ADD replaces; UPDATE needs a live record.
 */
table_result table_add(record_table *table, span key, span value, uint64_t ttl_ms, table_time time,
                       record *written);
table_result table_update(record_table *table, span key, span value, uint64_t ttl_ms,
                          table_time time, record *written);

/* DELETE leaves a tombstone for as long as the record here could live, and at least `keep_ms`. */
table_result table_delete(record_table *table, span key, uint64_t keep_ms, table_time time,
                          record *written);

/* PURGE voids every earlier record of the session table or of an application's table, here and
 * wherever `written` is merged. `key` is room for that record's key. */
table_result table_purge(record_table *table, uint8_t id, table_time time, char key[2],
                         record *written);

/* A PURGE overtakes only the versions that its node has seen. For state whose version is ahead of
 * the true time, this stores a clock mark: a system record that has a PURGE overtake that version
 * wherever `mark` is merged. False if none is needed. `room` is empty, and holds the mark's bytes.
 */
bool table_mark_clock(record_table *table, const record *item, table_time true_time, buffer *room,
                      record *mark);

/* Appends the text for a PURGE_ALL that is about to be written; see purge_record.h. Wherever that
 * record is stored, the purges that are here now are freed, and are stale from then on. */
void table_write_purge_floors(record_table *table, uint64_t now_ms, buffer *text);
bool table_purge_is_void(record_table *table, const record *item);

/* Takes a record from another node or from the disk, if it is later than what is here. */
table_result table_merge(record_table *table, const record *incoming, uint64_t now_ms);

/* The same for a record that no look-up asked for. State that is absent here, and no later than
 * some that was evicted, is TABLE_DECLINED: what replaced or deleted it may have been evicted. */
table_result table_merge_unasked(record_table *table, const record *incoming, uint64_t now_ms);

/* A hint. Given each key of a batch before any is merged, it lets their cache misses overlap. */
void table_expect(record_table *table, span key);

/* Drops a record, with no tombstone, if it still has this version: for a write that was refused. */
void table_forget(record_table *table, span key, record_version version, uint64_t now_ms);

typedef void table_visitor(void *context, const record *item);

/* `merged` is called, with no lock held, by each table_merge that stores. Set it before the table
 * is shared. */
void table_observe_merges(record_table *table, table_visitor *merged, void *context);

/* Visits every live record of one virtual table, at a cost that follows the size of its class. The
 * visitor runs under a lock, so it must not call the table. */
void table_visit(record_table *table, uint8_t id, uint64_t now_ms, table_visitor *visit,
                 void *context);

#define TABLE_CLASS_BIT(class) (1U << (class))
enum { TABLE_EVERY_CLASS = (1 << RECORD_CLASS_COUNT) - 1 };

/* A walk over the slices from `slice` to just before `end_slice`, which may rest between steps for
 * any time. It meets every record that is there throughout at least once. */
typedef struct table_walk {
    unsigned classes; /* TABLE_CLASS_BIT values, or-ed */
    unsigned slice, end_slice;
    uint64_t hash; /* starts at 0 */
} table_walk;

/* Visits records and tombstones until it has passed about `most_bytes` of them. False once the walk
 * has ended. The visitor runs under a lock, so it must not call the table. */
bool table_walk_step(record_table *table, table_walk *walk, size_t most_bytes, uint64_t now_ms,
                     table_visitor *visit, void *context);

/* A digest of the keys and versions, tombstones too, in one slice; 0 if it holds none of these
 * classes. Equal on nodes that hold the same. It is kept up to date, so it costs next to nothing.
 */
uint64_t table_digest(record_table *table, unsigned slice, unsigned classes, uint64_t now_ms);

/* Frees what has run out or been purged, doing a bounded amount of work. True if more is waiting.
 * Answers never depend on it, apart from table_measure's. From one thread only. */
bool table_sweep(record_table *table, uint64_t now_ms);

typedef struct table_usage {
    size_t live[RECORD_CLASS_COUNT], tombstones;
    size_t bytes, budget_bytes;
    size_t state_room_bytes;  /* how much more application state its own writes may add */
    uint64_t evictions;       /* above 0, this node holds only part of the farm's records */
    bool holds_part_of_state; /* it may evict state, and has */
} table_usage;

table_usage table_measure(const record_table *table);

/* What a record takes of the budget. */
size_t table_record_cost(size_t key_size, size_t value_size);
