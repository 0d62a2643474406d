/* What purges and writes mean for an object that was fetched before them. */
#pragma once

/* From best to worst. */
typedef enum purge_verdict {
    PURGE_CLEAR,
    PURGE_DOUBTED, /* a purge may have matched: usable only once the origin confirms it */
    PURGE_MATCHED,
} purge_verdict;
