#include "proxy/store/tag_table.h"

#include "base/core/memory.h"

/* A row is a set's tags, and one more word that is 1 if the set was loaded ahead of its turn. It
 * fills a cache line. */
#define ROW ((size_t)32)
#define CACHE_LINE 64

/* A pass visits every slot, so a few hot objects in a vast, empty table must not cause one. */
#define SCALE_FROM_SHARE 64

/* The memory comes zeroed and untouched, so a vast table costs nothing until it is filled. */
void tag_table_init(tag_table *table, const volume_shape *shape) {
    char *allocation = memory_zeroed(shape->set_count + 1, ROW * sizeof *table->tags);
    *table = (tag_table){
        .set_count = shape->set_count,
        .group_count = shape_group_count(shape),
        .split = shape->split,
        .tags = (void *)(allocation + -(uintptr_t)allocation % CACHE_LINE),
        .allocation = allocation,
        .uses = memory_zeroed(shape->set_count * ROW, sizeof *table->uses),
    };
}

void tag_table_free(tag_table *table) {
    free(table->allocation);
    free(table->uses);
}

uint64_t tag_table_bytes(const tag_table *table) {
    return table->set_count * ROW * (sizeof *table->tags + sizeof *table->uses);
}

uint64_t tag_table_set_of(const tag_table *table, const store_key *key) {
    return set_in_group(key_half(key, 0) % table->group_count, table->split, remainder_of(key));
}

uint16_t tag_of(const store_key *key) {
    uint16_t tag = (uint16_t)(key_half(key, 1) >> 48);
    return tag ? tag : 1;
}

uint32_t tag_table_ways(const tag_table *table, uint64_t set, uint16_t tag) {
    uint32_t ways = 0;
    for (size_t way = 0; way < SET_WAYS; way++)
        if (atomic_load_explicit(&table->tags[set * ROW + way], memory_order_relaxed) == tag)
            ways |= 1U << way;
    return ways;
}

bool tag_table_is_loaded(const tag_table *table, uint64_t set) {
    return set < table->loaded_count || table->tags[set * ROW + SET_WAYS];
}

void tag_table_mark_loaded(tag_table *table, uint64_t set) {
    table->tags[set * ROW + SET_WAYS] = 1;
}

bool tag_table_may_hold(const tag_table *table, const store_key *key) {
    uint64_t set = tag_table_set_of(table, key);
    return !tag_table_is_loaded(table, set) || tag_table_ways(table, set, tag_of(key)) != 0;
}

uint8_t tag_table_uses(const tag_table *table, uint64_t set, size_t way) {
    return atomic_load_explicit(&table->uses[set * ROW + way], memory_order_relaxed);
}

static void set_uses(tag_table *table, uint64_t set, size_t way, uint8_t uses) {
    int change = uses - tag_table_uses(table, set, way);
    if (change != 0) {
        atomic_store_explicit(&table->uses[set * ROW + way], uses, memory_order_relaxed);
        atomic_fetch_add_explicit(&table->uses_sum, change, memory_order_relaxed);
    }
}

void tag_table_credit(tag_table *table, const store_key *key) {
    uint64_t set = tag_table_set_of(table, key);
    for (uint32_t ways = tag_table_ways(table, set, tag_of(key)); ways; ways &= ways - 1) {
        size_t way = (size_t)__builtin_ctz(ways);
        uint8_t uses = tag_table_uses(table, set, way);
        if (uses < USES_MOST)
            set_uses(table, set, way, (uint8_t)(uses + 1));
    }
}

void tag_table_put(tag_table *table, uint64_t set, size_t way, uint16_t tag, uint8_t uses) {
    _Atomic uint16_t *place = &table->tags[set * ROW + way];
    table->occupied += tag != 0;
    table->occupied -= atomic_load_explicit(place, memory_order_relaxed) != 0;
    atomic_store_explicit(place, tag, memory_order_relaxed);
    set_uses(table, set, way, uses);
}

void tag_table_scale(tag_table *table, uint64_t occupied) {
    uint64_t counters = MAX(occupied, table->set_count * SET_WAYS / SCALE_FROM_SHARE);
    if (atomic_load(&table->uses_sum) <= (int64_t)(counters * USES_MOST / 2))
        return;

    int64_t sum = 0;
    for (size_t i = 0; i < table->set_count * ROW; i++) {
        uint8_t uses = atomic_load_explicit(&table->uses[i], memory_order_relaxed);
        if (uses > 0) {
            atomic_store_explicit(&table->uses[i], (uint8_t)(uses - 1), memory_order_relaxed);
            sum += uses - 1;
        }
    }
    atomic_store(&table->uses_sum, sum);
}
