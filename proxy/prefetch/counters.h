/* What prefetch counts, for /metrics. Any thread. */
#pragma once

#include "base/core/compiler.h"

/* Why a page was not searched to its end, or an object not fetched. */
typedef enum prefetch_refusal {
    PREFETCH_ALLOWED,
    PREFETCH_REFUSED_LOAD,
    PREFETCH_REFUSED_PER_PAGE,
    PREFETCH_REFUSED_CONNECTIONS,
    PREFETCH_REFUSED_MEMORY,
    PREFETCH_REFUSED_DECODERS,
    PREFETCH_REFUSED_SCAN_SIZE,
    PREFETCH_REFUSED_ENCODING,
} prefetch_refusal;

/* Every fetch ends in one of these ways. */
typedef enum prefetch_outcome {
    PREFETCH_CACHED,
    PREFETCH_USED,
    PREFETCH_EXPIRED,
    PREFETCH_FAILED,
} prefetch_outcome;

void prefetch_count_fetch(void);
void prefetch_count_outcome(prefetch_outcome outcome);
void prefetch_count_refusal(prefetch_refusal reason);
void prefetch_count_mismatch(void);
