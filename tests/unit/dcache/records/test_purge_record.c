#include "dcache/records/purge_record.h"
#include "dcache/records/table.h"
#include "tests/unit/unit.h"

enum { LONG_TEXT_SIZE = 16 * 1024, LONG_PURGES = 80 }; /* enough to be worth freeing */

static table_result merge_purge(record_table *table, purge_record order, uint64_t clock) {
    uint8_t key[1 + 8 + 2] = {TABLE_PURGES};
    integer_store(key + 1, order.ring, 8);
    integer_store(key + 9, order.number, 2);
    buffer value = {0};
    buffer_append_integer(&value, order.number, 8);
    buffer_append_integer(&value, order.kind, 1);
    buffer_append(&value, order.text);
    record item = {span_make(key, sizeof key), buffer_span(&value), {clock, 1}, 1000, 1000};
    table_result result = table_merge(table, &item, 0);
    buffer_free(&value);
    return result;
}

static table_result merge_long(record_table *table, uint64_t ring, uint64_t number,
                               uint64_t clock) {
    static const char text[LONG_TEXT_SIZE];
    return merge_purge(table, (purge_record){ring, number, PURGE_TAG, {text, sizeof text}}, clock);
}

/* Fills `ring`, purges all from the next ring, and gives that purge to `other` too. */
static void fill_and_purge_all(record_table *table, record_table *other, uint64_t ring) {
    for (uint64_t number = 1; number <= LONG_PURGES; number++)
        REQUIRE(merge_long(table, ring, number, 500) == TABLE_STORED);
    buffer floors = {0};
    table_write_purge_floors(table, 0, &floors);
    purge_record all = {ring + 1, 1, PURGE_ALL, buffer_span(&floors)};
    CU_ASSERT_EQUAL(merge_purge(table, all, 100), TABLE_STORED);
    if (other)
        CU_ASSERT_EQUAL(merge_purge(other, all, 100), TABLE_STORED);
    buffer_free(&floors);
}

TEST(test_purging_all_frees_what_its_writer_had_whatever_the_clocks_say) {
    record_table *table = table_create(MIB, 1, 1), *latecomer = table_create(MIB, 2, 2);
    fill_and_purge_all(table, NULL, 10);
    fill_and_purge_all(table, latecomer, 20);
    CU_ASSERT_EQUAL(table_measure(table).live[RECORD_SYSTEM], 1);

    CU_ASSERT_EQUAL(merge_long(latecomer, 10, LONG_PURGES, 500), TABLE_STALE);
    CU_ASSERT_EQUAL(merge_long(latecomer, 20, LONG_PURGES, 500), TABLE_STALE);
    CU_ASSERT_EQUAL(merge_long(latecomer, 20, LONG_PURGES + 1, 1), TABLE_STORED);
    CU_ASSERT_EQUAL(merge_long(latecomer, 30, 1, 1), TABLE_STORED);
    table_destroy(table);
    table_destroy(latecomer);
}
