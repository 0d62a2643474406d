/* How much plaintext goes into the next record. A client can use none of a record until it has all
 * of it, so records start at one packet each, while TCP's window is small, and then grow to the
 * size that costs least. No I/O. */
#pragma once

#include "base/core/compiler.h"

enum {
    RECORD_SIZE_PACKET = 1360, /* with TLS's, TCP's and IPv6's headers, under 1,500 bytes */
    RECORD_SIZE_MEDIUM = 4200,
    RECORD_SIZE_FULL = 16384,
    RECORD_QUIET_MS = 1000, /* after this long TCP starts slowly again, and so do we */
};

static inline size_t record_size_next(size_t burst_bytes, size_t waiting_bytes) {
    if (waiting_bytes <= RECORD_SIZE_MEDIUM) /* arrives in one flight anyway */
        return waiting_bytes;
    if (burst_bytes < 10 * RECORD_SIZE_PACKET) /* TCP's first window, RFC 6928 */
        return RECORD_SIZE_PACKET;
    return burst_bytes < 48 * KIB ? RECORD_SIZE_MEDIUM : MIN(waiting_bytes, RECORD_SIZE_FULL);
}
