/* The record which says that the farm has several repositories, so that one which starts alone
 * knows that it may have missed writes. It is a tombstone, which no release counts among its
 * records. */
#pragma once

#include "dcache/records/table.h"

#define REPOSITORY_MARK_KEY span_make(&(uint8_t){TABLE_REPOSITORIES}, 1)
#define REPOSITORY_MARK_LIFETIME_MS RECORD_DAY_MS

/* 0 if the table has no mark. */
static inline uint64_t repository_mark_left_ms(record_table *table, uint64_t now_ms) {
    record mark;
    table_read(table, REPOSITORY_MARK_KEY, now_ms, &mark, NULL);
    return mark.keep_ms;
}
