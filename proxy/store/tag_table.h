/* The resident part of a volume's index: for each slot of the directory, 16 bits of its key and its
 * use counter. It answers nearly every miss by itself, from one cache line.
 *
 * Any thread may ask and credit, with no lock. The rest is called under the volume's lock. */
#pragma once

#include "proxy/store/slot.h"

#include <stdatomic.h>

typedef struct tag_table {
    uint64_t set_count, group_count, split;
    _Atomic uint16_t *tags;        /* 0 for an empty slot */
    void *allocation;              /* of `tags` */
    _Atomic uint64_t loaded_count; /* the sets below this are loaded, and some of the rest */
    _Atomic uint8_t *uses;
    uint64_t occupied;
    _Atomic int64_t uses_sum; /* races make it drift; scaling recounts it */
} tag_table;

/* No set is loaded yet. */
void tag_table_init(tag_table *table, const volume_shape *shape);
void tag_table_free(tag_table *table);
uint64_t tag_table_bytes(const tag_table *table);

uint64_t tag_table_set_of(const tag_table *table, const store_key *key);
uint16_t tag_of(const store_key *key);

/* A bit for each way of the set that has this tag. */
uint32_t tag_table_ways(const tag_table *table, uint64_t set, uint16_t tag);

/* Whether the table reflects the set. Mark a set only after putting its slots. */
bool tag_table_is_loaded(const tag_table *table, uint64_t set);
void tag_table_mark_loaded(tag_table *table, uint64_t set);

/* True of any key whose set is not loaded. */
bool tag_table_may_hold(const tag_table *table, const store_key *key);

/* Counts one use. */
void tag_table_credit(tag_table *table, const store_key *key);

uint8_t tag_table_uses(const tag_table *table, uint64_t set, size_t way);

/* Tag 0, with no uses, empties the slot. */
void tag_table_put(tag_table *table, uint64_t set, size_t way, uint16_t tag, uint8_t uses);

/* Once the counters' sum has passed half its maximum, lowers each by one, so that they go on
 * telling popular from very popular. By one thread; it needs no lock. */
void tag_table_scale(tag_table *table, uint64_t occupied);
