/* Counts what the farm's port refuses, and logs each reason once for each source host. */
#pragma once

#include "base/net/address.h"

typedef enum refusal {
    REFUSAL_MALFORMED,
    REFUSAL_UNKNOWN_VERSION,
    REFUSAL_WRONG_KEY,
    REFUSAL_FORGED,
    REFUSAL_REPLAYED,
    REFUSAL_UNCONFIRMED, /* rightly sealed, by a sender that then answered no greeting */
    REFUSAL_COUNT,
} refusal;

enum { REFUSAL_SOURCES_MAX = 128 };

/* All zero is empty. It forgets its sources every hour, so that a lasting fault is told again. */
typedef struct refusal_log {
    struct {
        address host;
        unsigned reasons;
    } sources[REFUSAL_SOURCES_MAX];
    size_t source_count;
    uint64_t forget_ms;
    uint64_t counts[REFUSAL_COUNT];
} refusal_log;

/* `what` is "datagram" or "connection". */
void refusal_note(refusal_log *log, refusal reason, const char *what, const address *source,
                  uint64_t now_ms);
