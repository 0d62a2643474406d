#include "proxy/ratelimit/report.h"

#include "base/core/cursor.h"

enum { FLAG_OVER = 0x80, COUNT_MOST = 0x7f, COST_BYTES = 5, NS_PER_US = 1000 };

#define COST_MOST_NS (((INT64_C(1) << 8 * COST_BYTES) - 1) * NS_PER_US)

/* A report may be known to be this old and still count in full. The rest of the lateness that
 * buckets allow is for the delays that nobody measures. */
#define TIMELY_NS (RATE_LATENESS_NS / 2)

void rate_report_add(rate_report *report, rate_key key, const rate_charge *charge, int64_t now_ns) {
    ASSERT(!rate_report_is_full(report));
    if (report->count == 0)
        report->begun_ns = now_ns;
    uint8_t slot = (uint8_t)key;
    while (report->index[slot] != 0 && report->entries[report->index[slot] - 1].key != key)
        slot++;
    if (report->index[slot] == 0) {
        report->entries[report->count].key = key;
        report->entries[report->count].charge = (rate_charge){0};
        report->index[slot] = (uint8_t)++report->count;
    }
    rate_charge *sum = &report->entries[report->index[slot] - 1].charge;
    sum->cost_ns = MIN(sum->cost_ns + charge->cost_ns, COST_MOST_NS);
    sum->count = MIN(sum->count + charge->count, COUNT_MOST);
    sum->is_over |= charge->is_over;
}

void rate_report_finish(rate_report *report, buffer *out, int64_t now_ns) {
    int64_t age_ms = (now_ns - report->begun_ns) / NS_PER_MS;
    buffer_append_integer(out, (uint64_t)MIN(age_ms, UINT16_MAX), RATE_REPORT_HEAD_BYTES);
    for (size_t i = 0; i < report->count; i++) {
        const rate_charge *sum = &report->entries[i].charge;
        buffer_append_integer(out, report->entries[i].key, 8);
        buffer_append_integer(out, sum->count | (sum->is_over ? FLAG_OVER : 0), 1);
        buffer_append_integer(out, (uint64_t)(sum->cost_ns / NS_PER_US), COST_BYTES);
    }
    report->count = 0;
    report->rests_until_ns = now_ns + RATE_REPORT_INTERVAL_NS;
    memset(report->index, 0, sizeof report->index);
}

/* After a stall, old reports come all at once. The client may have paid for them meanwhile, so
 * each is reduced by the time that it was overdue. */
void rate_report_apply(rate_table *table, const farm_broadcast *message, int64_t now_ns) {
    cursor at = cursor_over(message->payload);
    uint64_t age_ms =
        cursor_integer(&at, RATE_REPORT_HEAD_BYTES) + MIN(message->age_ms, UINT32_MAX);
    int64_t overdue_ns = MAX((int64_t)age_ms * NS_PER_MS - TIMELY_NS, 0);
    while (at.rest.size >= RATE_REPORT_ENTRY_BYTES) {
        rate_key key = cursor_integer(&at, 8);
        uint64_t flag_and_count = cursor_integer(&at, 1);
        int64_t cost_ns = (int64_t)cursor_integer(&at, COST_BYTES) * NS_PER_US;
        const rate_charge charge = {.cost_ns = MAX(cost_ns - overdue_ns, 0),
                                    .count = flag_and_count & COUNT_MOST,
                                    .is_over = flag_and_count & FLAG_OVER,
                                    .is_overdue = overdue_ns > 0};
        if (charge.cost_ns > 0 || charge.is_over)
            rate_table_charge(table, key, &charge, now_ns);
    }
}
