/* Reads the frames of each decrypted packet before ngtcp2 does, and keeps from it what older
 * versions abort on, or would do unbounded work for. docs/internals/quic.md lists those cases. A
 * frame that can be ignored is overwritten with padding. No I/O.
 *
 * A packet is late if its number is not the highest so far: it was overtaken, or is a copy. */
#pragma once

#include "base/core/span.h"

enum {
    GUARD_ACKS_PER_PACKET = 1, /* later ones are ignored */
    /* Frames that bring no data, but make us queue an answer or keep state: changes of connection
     * IDs, path challenges and empty STREAM frames. A connection may send this many at once, and
     * then one in each period. */
    GUARD_COSTLY_FRAMES = 256,
    GUARD_COSTLY_PERIOD_MS = 50,
    /* ngtcp2 has room for this many retired IDs that the client has yet to acknowledge, and aborts
     * if a new path makes it retire another. We cannot see its count, so a client that has issued
     * more IDs than this may no longer change its address. */
    GUARD_IDS_FOR_NEW_PATHS = 16,
};

typedef enum guard_verdict {
    GUARD_PASSED,
    GUARD_DROPPED, /* treat the packet as lost */
    /* With the rest, the connection must end. */
    GUARD_MALFORMED,
    GUARD_FLOOD,
    GUARD_CANNOT_MIGRATE,
} guard_verdict;

/* Each numbers its packets by itself (RFC 9000 §12.3). */
typedef enum packet_space {
    SPACE_INITIAL,
    SPACE_HANDSHAKE,
    SPACE_APPLICATION,
    PACKET_SPACES
} packet_space;

typedef struct decrypted_packet {
    packet_space space;
    uint64_t number;
    bool is_on_new_path; /* any but the one in use */
    uint8_t *frames;
    size_t size;
} decrypted_packet;

/* All zero is a new connection's. */
typedef struct frame_guard {
    uint64_t newest_id;  /* the highest sequence number among the client's connection IDs */
    uint64_t older_ids;  /* bit N: we have had number `newest_id` - 1 - N */
    uint64_t id_count;   /* without the handshake's */
    uint64_t paid_up_ms; /* when the costly frames so far will have been paid for */
    uint64_t next_numbers[PACKET_SPACES]; /* a packet with a lower number is late */
    bool has_initial_ack;
} frame_guard;

/* With any verdict but GUARD_PASSED, the packet must not be used. */
guard_verdict frame_guard_check(frame_guard *guard, const decrypted_packet *packet,
                                uint64_t now_ms);
