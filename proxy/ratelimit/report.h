/* What a worker has admitted and the farm has yet to hear, and the message that tells it. No I/O.
 *
 * The payload of BROADCAST_RATE_LIMITS, with integers most significant byte first:
 *
 *     age of the oldest admission (2, ms)
 *     for each key: key (8), is over (1 bit), count (7 bits, at most 127), cost (5, µs)
 *
 * Costs are times, so a receiver needs to know nothing about the limits. */
#pragma once

#include "base/core/buffer.h"
#include "dcache/tier/broadcast.h"
#include "proxy/ratelimit/table.h"

/* The least time between two reports, unless one fills up. After a quiet spell one goes at once. */
#define RATE_REPORT_INTERVAL_NS (50 * NS_PER_MS)

enum {
    RATE_REPORT_HEAD_BYTES = 2,
    RATE_REPORT_ENTRY_BYTES = 14,
    RATE_REPORT_KEYS_MOST =
        (BROADCAST_PAYLOAD_MAX - RATE_REPORT_HEAD_BYTES) / RATE_REPORT_ENTRY_BYTES,
};

/* All zero is empty. Belongs to one thread. */
typedef struct rate_report {
    size_t count;
    int64_t begun_ns, rests_until_ns;
    uint8_t index[256]; /* a hash table of positions in `entries`, from 1 */
    struct {
        rate_key key;
        rate_charge charge;
    } entries[RATE_REPORT_KEYS_MOST];
} rate_report;

/* The report must not be full. */
void rate_report_add(rate_report *report, rate_key key, const rate_charge *charge, int64_t now_ns);

static inline bool rate_report_is_full(const rate_report *report) {
    return report->count == RATE_REPORT_KEYS_MOST;
}

/* When a report that is not empty should be sent. It may have passed. */
static inline int64_t rate_report_due_ns(const rate_report *report) {
    return rate_report_is_full(report) ? report->begun_ns : report->rests_until_ns;
}

/* Appends the payload, and empties the report. */
void rate_report_finish(rate_report *report, buffer *out, int64_t now_ns);

/* Charges another proxy's report to `table`. */
void rate_report_apply(rate_table *table, const farm_broadcast *message, int64_t now_ns);
