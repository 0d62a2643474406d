#include "base/core/cursor.h"
#include "base/core/random.h"
#include "base/system/thread.h"
#include "dcache/records/table.h"
#include "tests/unit/unit.h"

enum { STATE = TABLE_FIRST_STATE, HOUR_MS = 3600 * 1000 };

#define KEY SPAN("\x10key")

static const char filler[RECORD_VALUE_MAX + 1];

typedef struct numbered_key {
    uint8_t bytes[33];
} numbered_key;

static span numbered(numbered_key *key, uint8_t id, size_t number) {
    *key = (numbered_key){{id}};
    integer_store(key->bytes + 1, number, 8);
    return span_make(key->bytes, sizeof key->bytes);
}

static table_time at(uint64_t now_ms) {
    return (table_time){now_ms, 1000000 + now_ms};
}

static record add(record_table *table, span key, const char *value, uint64_t ttl_ms,
                  table_time time) {
    record written;
    REQUIRE(table_add(table, key, span_of(value), ttl_ms, time, &written) == TABLE_STORED);
    return written;
}

static table_result add_numbered(record_table *table, uint8_t id, size_t number, size_t size) {
    numbered_key key;
    record written;
    return table_add(table, numbered(&key, id, number), span_make(filler, size), HOUR_MS, at(0),
                     &written);
}

static bool has_numbered(record_table *table, uint8_t id, size_t number) {
    numbered_key key;
    return table_get(table, numbered(&key, id, number), 0, NULL);
}

static size_t count_numbered(record_table *table, uint8_t id, size_t first, size_t end) {
    size_t count = 0;
    for (size_t i = first; i < end; i++)
        count += has_numbered(table, id, i);
    return count;
}

static bool holds(record_table *table, span key, uint64_t now_ms, const char *expected) {
    buffer value = {0};
    bool same =
        table_get(table, key, now_ms, &value) && span_equal(buffer_span(&value), span_of(expected));
    buffer_free(&value);
    return same;
}

static uint64_t whole_digest(record_table *table, uint64_t now_ms) {
    uint64_t digest = 0;
    for (unsigned slice = 0; slice < TABLE_SLICES; slice++)
        digest = 31 * digest + table_digest(table, slice, TABLE_EVERY_CLASS, now_ms);
    return digest;
}

static void sweep_all(record_table *table, uint64_t now_ms) {
    while (table_sweep(table, now_ms))
        continue;
}

TEST(test_add_replaces_and_update_needs_a_live_record) {
    record_table *table = table_create(MIB, 1, 1);
    record written;
    CU_ASSERT_EQUAL(table_update(table, KEY, SPAN("u"), 10, at(0), &written), TABLE_ABSENT);
    add(table, KEY, "one", 10, at(0));
    add(table, KEY, "", 10, at(0));
    CU_ASSERT(holds(table, KEY, 0, ""));
    CU_ASSERT_EQUAL(table_update(table, KEY, SPAN("u"), 10, at(5), &written), TABLE_STORED);
    CU_ASSERT(holds(table, KEY, 14, "u"));
    CU_ASSERT_FALSE(table_get(table, SPAN("\x11key"), 14, NULL));
    CU_ASSERT_FALSE(table_get(table, KEY, 15, NULL));
    CU_ASSERT_EQUAL(table_update(table, KEY, SPAN("v"), 10, at(15), &written), TABLE_ABSENT);
    table_destroy(table);
}

TEST(test_records_beyond_the_limits_are_refused) {
    record_table *table = table_create(MIB, 1, 1);
    record written;
    char long_key[RECORD_KEY_MAX + 1] = {STATE};
    span keys[] = {SPAN(""), SPAN("\0a"), span_make(long_key, sizeof long_key)};
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        CU_ASSERT_EQUAL(table_add(table, keys[i], SPAN(""), 1, at(0), &written), TABLE_INVALID);
    CU_ASSERT_EQUAL(add_numbered(table, STATE, 0, RECORD_VALUE_MAX), TABLE_STORED);
    CU_ASSERT_EQUAL(add_numbered(table, STATE, 0, RECORD_VALUE_MAX + 1), TABLE_INVALID);
    CU_ASSERT_EQUAL(table_add(table, KEY, SPAN(""), 0, at(0), &written), TABLE_INVALID);
    CU_ASSERT_EQUAL(table_merge(table, &(record){KEY, .ttl_ms = 2, .keep_ms = 1}, 0),
                    TABLE_INVALID);
    table_destroy(table);
}

TEST(test_write_outranks_what_it_has_seen_from_a_clock_that_is_ahead) {
    record_table *ahead = table_create(MIB, 1, 1), *behind = table_create(MIB, 2, 2);
    record first = add(ahead, KEY, "first", 100, (table_time){0, 9000000});
    CU_ASSERT_EQUAL(table_merge(behind, &first, 0), TABLE_STORED);
    record second = add(behind, KEY, "second", 100, (table_time){0, 5});
    CU_ASSERT_EQUAL(table_merge(ahead, &second, 0), TABLE_STORED);
    CU_ASSERT_EQUAL(table_merge(ahead, &first, 0), TABLE_STALE);
    CU_ASSERT(holds(ahead, KEY, 0, "second"));
    table_destroy(ahead);
    table_destroy(behind);
}

TEST(test_delete_outlasts_the_record_that_it_replaced) {
    record_table *table = table_create(MIB, 1, 1);
    record old = add(table, KEY, "old", 1000, at(0)), tombstone;
    REQUIRE(table_delete(table, KEY, 1, at(10), &tombstone) == TABLE_STORED);
    CU_ASSERT_EQUAL(tombstone.keep_ms, 990);
    sweep_all(table, 999);
    CU_ASSERT_EQUAL(table_merge(table, &old, 999), TABLE_STALE);
    CU_ASSERT_FALSE(table_get(table, KEY, 999, NULL));
    CU_ASSERT_EQUAL(table_measure(table).tombstones, 1);
    sweep_all(table, 2000);
    CU_ASSERT_EQUAL(table_measure(table).bytes, 0);
    table_destroy(table);
}

TEST(test_long_lived_value_does_not_return_when_its_replacement_runs_out) {
    record_table *table = table_create(MIB, 1, 1);
    record old = add(table, KEY, "old", 1000, at(0));
    add(table, KEY, "brief", 10, at(0));
    sweep_all(table, 500);
    CU_ASSERT_EQUAL(table_measure(table).live[RECORD_STATE], 0);
    CU_ASSERT_EQUAL(table_merge(table, &old, 500), TABLE_STALE);
    table_destroy(table);
}

TEST(test_purge_voids_one_table_wherever_it_is_merged) {
    record_table *table = table_create(MIB, 1, 1), *other = table_create(MIB, 2, 2);
    record old = add(table, KEY, "old", 1000, at(0)), floor;
    add(table, SPAN("\x11key"), "kept", 1000, at(0));
    char floor_key[2];
    CU_ASSERT_EQUAL(table_purge(table, TABLE_REVOCATIONS, at(1), floor_key, &floor), TABLE_INVALID);
    REQUIRE(table_purge(table, STATE, at(1), floor_key, &floor) == TABLE_STORED);
    CU_ASSERT_FALSE(table_get(table, KEY, 1, NULL));
    CU_ASSERT(holds(table, SPAN("\x11key"), 1, "kept"));
    sweep_all(table, 1);
    CU_ASSERT_EQUAL(table_measure(table).live[RECORD_STATE], 1);

    CU_ASSERT_EQUAL(table_merge(other, &floor, 1), TABLE_STORED);
    CU_ASSERT_EQUAL(table_merge(other, &old, 1), TABLE_STALE);
    add(other, KEY, "new", 1000, (table_time){1, 0});
    CU_ASSERT(holds(other, KEY, 1, "new"));
    table_destroy(table);
    table_destroy(other);
}

TEST(test_flood_of_sessions_evicts_only_the_oldest_sessions) {
    record_table *table = table_create(2 * MIB, 1, 1);
    const uint8_t kept[] = {TABLE_TICKET_KEYS, TABLE_REVOCATIONS, TABLE_PURGES, STATE};
    for (size_t i = 0; i < 400; i++)
        REQUIRE(add_numbered(table, kept[i % 4], i, 100) == TABLE_STORED);
    for (size_t i = 0; i < 30000; i++) {
        REQUIRE(add_numbered(table, TABLE_SESSIONS, i, 170) == TABLE_STORED);
        REQUIRE(table_measure(table).bytes <= 2 * MIB);
    }
    for (size_t i = 0; i < COUNT_OF(kept); i++)
        CU_ASSERT_EQUAL(count_numbered(table, kept[i], 0, 400), 100);
    CU_ASSERT_EQUAL(count_numbered(table, TABLE_SESSIONS, 0, 10000), 0);
    CU_ASSERT_EQUAL(count_numbered(table, TABLE_SESSIONS, 28000, 30000), 2000);
    table_destroy(table);
}

TEST(test_full_table_refuses_state_and_loses_none) {
    record_table *table = table_create(MIB, 1, 1);
    size_t stored = 0;
    while (add_numbered(table, STATE, stored, 1000) == TABLE_STORED)
        stored++;
    CU_ASSERT(stored > 600);
    CU_ASSERT_EQUAL(add_numbered(table, STATE, 0, 9000), TABLE_FULL);
    CU_ASSERT_EQUAL(add_numbered(table, STATE, 0, 1000), TABLE_STORED);
    CU_ASSERT_EQUAL(add_numbered(table, TABLE_REVOCATIONS, 0, 0), TABLE_STORED);
    for (size_t i = 0; i < 3000; i++)
        REQUIRE(add_numbered(table, TABLE_SESSIONS, i, 170) == TABLE_STORED);
    CU_ASSERT_EQUAL(count_numbered(table, STATE, 0, stored), stored);

    record admitted_elsewhere = {KEY, span_make(filler, 9000), {1, 2}, 100, 100};
    CU_ASSERT_EQUAL(table_merge(table, &admitted_elsewhere, 0), TABLE_STORED);
    table_destroy(table);
}

TEST(test_state_that_a_second_tier_holds_shares_the_budget_with_sessions) {
    record_table *table = table_create(MIB, 1, 1);
    table_set_state_evictable(table, true);
    for (size_t i = 0; i < 1000; i++)
        REQUIRE(add_numbered(table, TABLE_SESSIONS, i, 170) == TABLE_STORED);
    for (size_t i = 0; i < 100; i++) {
        REQUIRE(add_numbered(table, STATE, i, RECORD_VALUE_MAX) == TABLE_STORED);
        REQUIRE(has_numbered(table, STATE, i));
    }
    CU_ASSERT(table_measure(table).bytes <= MIB);
    CU_ASSERT_EQUAL(count_numbered(table, TABLE_SESSIONS, 0, 1000), 1000);
    table_destroy(table);
}

static void mark_seen(void *seen, const record *item) {
    cursor number = cursor_over(span_after(item->key, 1));
    ((bool *)seen)[cursor_integer(&number, 8)] = true;
}

TEST(test_walk_misses_nothing_while_the_table_grows) {
    enum { BEFORE = 3000, MOST = 40000 };
    static bool seen[MOST];
    record_table *table = table_create(GIB, 1, 1);
    size_t count = 0;
    while (count < BEFORE)
        add_numbered(table, STATE, count++, 0);
    table_walk walk = {.classes = TABLE_CLASS_BIT(RECORD_STATE), .end_slice = TABLE_SLICES};
    while (table_walk_step(table, &walk, 200, 0, mark_seen, seen))
        for (size_t i = 0; i < 30 && count < MOST; i++)
            add_numbered(table, STATE, count++, 0);
    CU_ASSERT(count > 4 * BEFORE);
    CU_ASSERT_PTR_NULL(memchr(seen, false, BEFORE));
    CU_ASSERT_EQUAL(count_numbered(table, STATE, 0, count), count);
    table_destroy(table);
}

TEST(test_visit_meets_the_live_records_of_one_table) {
    record_table *table = table_create(MIB, 1, 1);
    add_numbered(table, TABLE_PURGES, 0, 0);
    add_numbered(table, TABLE_REVOCATIONS, 1, 0);
    numbered_key key;
    add(table, numbered(&key, TABLE_PURGES, 2), "", 5, at(0));
    bool seen[3] = {0};
    table_visit(table, TABLE_PURGES, 5, mark_seen, seen);
    CU_ASSERT(seen[0] && !seen[1] && !seen[2]);
    table_destroy(table);
}

TEST(test_tables_that_merge_the_same_writes_in_any_order_agree) {
    enum { WRITES = 2000, KEYS = 300 };
    static record writes[WRITES];
    static numbered_key keys[KEYS];
    random_sequence dice = {7};
    for (size_t i = 0; i < WRITES; i++) {
        size_t which = random_below(&dice, KEYS);
        uint64_t keep_ms = 1 + random_below(&dice, 1000);
        writes[i] = (record){numbered(&keys[which], STATE, which),
                             SPAN("value"),
                             {random_below(&dice, 50), (uint32_t)i},
                             random_below(&dice, keep_ms + 1),
                             keep_ms};
    }
    record_table *forwards = table_create(MIB, 1, 1), *backwards = table_create(MIB, 2, 2);
    for (size_t i = 0; i < WRITES; i++) {
        table_merge(forwards, &writes[i], 0);
        table_merge(backwards, &writes[WRITES - 1 - i], 0);
        if (i == WRITES / 4)
            CU_ASSERT_NOT_EQUAL(whole_digest(forwards, 0), whole_digest(backwards, 0));
    }
    for (uint64_t now_ms = 0; now_ms <= 1000; now_ms += 50) {
        CU_ASSERT_EQUAL(whole_digest(forwards, now_ms), whole_digest(backwards, now_ms));
        size_t live = 0;
        for (size_t i = 0; i < KEYS; i++)
            live += table_get(forwards, numbered(&keys[i], STATE, i), now_ms, NULL);
        CU_ASSERT_EQUAL(table_measure(backwards).live[RECORD_STATE], live);
    }
    CU_ASSERT_EQUAL(table_measure(forwards).bytes, 0);
    table_destroy(forwards);
    table_destroy(backwards);
}

static void *churn(void *table) {
    for (size_t i = 0; i < 20000; i++) {
        add_numbered(table, TABLE_SESSIONS, i % 5000, i % 200);
        has_numbered(table, TABLE_SESSIONS, i % 3000);
    }
    return NULL;
}

TEST(test_threads_that_write_at_once_keep_the_accounts_straight) {
    record_table *table = table_create(256 * KIB, 1, 1);
    pthread_t other = thread_start("churn", churn, table);
    churn(table);
    pthread_join(other, NULL);
    CU_ASSERT_EQUAL(table_measure(table).live[RECORD_SESSION],
                    count_numbered(table, TABLE_SESSIONS, 0, 5000));
    sweep_all(table, HOUR_MS);
    CU_ASSERT_EQUAL(table_measure(table).bytes, 0);
    table_destroy(table);
}
