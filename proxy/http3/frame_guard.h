/* Reads the frames of each decrypted packet before ngtcp2 does, and keeps from it what older
 * versions abort on, or would do unbounded work for. docs/http3.md lists those cases. A frame that
 * can be ignored is overwritten with padding. No I/O. */
#pragma once

#include "base/core/span.h"

enum {
    GUARD_ACKS_PER_PACKET = 1, /* later ones are ignored */
    /* Frames that bring no data, but make us queue an answer or keep state: changes of connection
     * IDs, path challenges and empty STREAM frames. A connection may send this many at once, and
     * then one in each period. */
    GUARD_COSTLY_FRAMES = 256,
    GUARD_COSTLY_PERIOD_MS = 50,
};

typedef enum guard_verdict { GUARD_PASSED, GUARD_MALFORMED, GUARD_FLOOD } guard_verdict;

/* All zero is a new connection's. */
typedef struct frame_guard {
    uint64_t newest_id;  /* the highest sequence number among the client's connection IDs */
    uint64_t older_ids;  /* bit N: we have had number `newest_id` - 1 - N */
    uint64_t paid_up_ms; /* when the costly frames so far will have been paid for */
} frame_guard;

/* With any verdict but GUARD_PASSED, the packet must not be used and the connection must end. */
guard_verdict frame_guard_check(frame_guard *guard, uint8_t *frames, size_t size, uint64_t now_ms);
