#include "proxy/http3/frame_guard.h"

#include "proxy/http3/varint.h"

/* RFC 9000 §19 */
enum {
    FRAME_PADDING = 0x00,
    FRAME_PING = 0x01,
    FRAME_ACK = 0x02,
    FRAME_ACK_ECN = 0x03,
    FRAME_STREAM = 0x08, /* with three flags */
    FRAME_NEW_CONNECTION_ID = 0x18,
    FRAME_RETIRE_CONNECTION_ID = 0x19,
    FRAME_PATH_CHALLENGE = 0x1a,
    FRAME_PATH_RESPONSE = 0x1b,
    STREAM_HAS_FIN = 0x01,
    STREAM_HAS_LENGTH = 0x02,
    STREAM_HAS_OFFSET = 0x04,
    STREAM_FLAGS = 0x07,
};

/* The fields of each frame, but ACK and STREAM: `i` is an integer, `v` an integer and that many
 * bytes, `c` a connection ID, and `8` eight bytes. */
static const char *const layouts[] = {
    [FRAME_PADDING] = "",
    [FRAME_PING] = "",
    [0x04] = "iii", /* RESET_STREAM */
    [0x05] = "ii",  /* STOP_SENDING */
    [0x06] = "iv",  /* CRYPTO */
    [0x07] = "v",   /* NEW_TOKEN */
    [0x10] = "i",   /* MAX_DATA */
    [0x11] = "ii",  /* MAX_STREAM_DATA */
    [0x12] = "i",   /* MAX_STREAMS */
    [0x13] = "i",
    [0x14] = "i",  /* DATA_BLOCKED */
    [0x15] = "ii", /* STREAM_DATA_BLOCKED */
    [0x16] = "i",  /* STREAMS_BLOCKED */
    [0x17] = "i",
    [FRAME_NEW_CONNECTION_ID] = "iic88",
    [FRAME_RETIRE_CONNECTION_ID] = "i",
    [FRAME_PATH_CHALLENGE] = "8",
    [FRAME_PATH_RESPONSE] = "8",
    [0x1c] = "iiv", /* CONNECTION_CLOSE */
    [0x1d] = "iv",
    [0x1e] = "", /* HANDSHAKE_DONE */
};

static void skip_fields(cursor *at, const char *layout) {
    for (; *layout; layout++) {
        if (*layout == 'i')
            cursor_varint(at);
        else if (*layout == 'v')
            cursor_varint_vector(at);
        else if (*layout == 'c')
            cursor_vector(at, 1);
        else
            cursor_bytes(at, 8);
    }
}

static void skip_ack(cursor *at, uint8_t type) {
    skip_fields(at, "ii");
    uint64_t ranges = cursor_varint(at);
    skip_fields(at, "i");
    for (; ranges > 0 && !at->failed; ranges--)
        skip_fields(at, "ii");
    skip_fields(at, type == FRAME_ACK_ECN ? "iii" : "");
}

/* Whether it brings neither data nor the stream's end. */
static bool skip_stream(cursor *at, uint8_t type) {
    skip_fields(at, type & STREAM_HAS_OFFSET ? "ii" : "i");
    span data =
        type & STREAM_HAS_LENGTH ? cursor_varint_vector(at) : cursor_bytes(at, at->rest.size);
    return data.size == 0 && !(type & STREAM_HAS_FIN);
}

/* Number 0 came with the handshake. One that is too old to tell counts as a repeat. */
static bool is_new_id(frame_guard *guard, uint64_t number) {
    if (number > guard->newest_id) {
        uint64_t steps = number - guard->newest_id;
        guard->older_ids = steps > 64 ? 0 : (guard->older_ids << 1 | 1) << (steps - 1);
        guard->newest_id = number;
        return true;
    }
    uint64_t age = guard->newest_id - number;
    if (age == 0 || age > 64 || guard->older_ids >> (age - 1) & 1)
        return false;
    guard->older_ids |= UINT64_C(1) << (age - 1);
    return true;
}

static bool can_afford_frame(frame_guard *guard, uint64_t now_ms) {
    guard->paid_up_ms = MAX(guard->paid_up_ms, now_ms) + GUARD_COSTLY_PERIOD_MS;
    return guard->paid_up_ms - now_ms <= (uint64_t)GUARD_COSTLY_FRAMES * GUARD_COSTLY_PERIOD_MS;
}

/* One packet, as far as it has been read. */
typedef struct packet_scan {
    cursor at;
    size_t acks;
    bool is_late, probes_path;
} packet_scan;

typedef struct frame_facts {
    bool is_costly, is_ignored;
} frame_facts;

static frame_facts read_frame(frame_guard *guard, packet_scan *scan, uint8_t type) {
    if ((type & ~STREAM_FLAGS) == FRAME_STREAM)
        return (frame_facts){.is_costly = skip_stream(&scan->at, type)};
    if (type == FRAME_ACK || type == FRAME_ACK_ECN) {
        /* An ACK makes ngtcp2 forget the packets that we have acknowledged. Before 1.0 it aborts if
         * it has forgotten the newest, and then takes the one just before that. */
        skip_ack(&scan->at, type);
        return (frame_facts){.is_ignored = scan->is_late || ++scan->acks > GUARD_ACKS_PER_PACKET};
    }
    if (type >= COUNT_OF(layouts)) {
        scan->at.failed = true;
        return (frame_facts){0};
    }
    cursor fields = scan->at;
    skip_fields(&scan->at, layouts[type]);
    scan->probes_path |= type == FRAME_PATH_CHALLENGE || type == FRAME_PATH_RESPONSE;
    frame_facts facts = {.is_costly =
                             type >= FRAME_NEW_CONNECTION_ID && type <= FRAME_PATH_CHALLENGE};
    if (type == FRAME_NEW_CONNECTION_ID && !scan->is_late) {
        facts.is_ignored = !is_new_id(guard, cursor_varint(&fields));
        guard->id_count += !facts.is_ignored;
    }
    return facts;
}

static guard_verdict check_frames(frame_guard *guard, packet_scan *scan, uint8_t *frames,
                                  uint64_t now_ms) {
    uint8_t *end = frames + scan->at.rest.size, *repeated_id = NULL;
    while (scan->at.rest.size > 0) {
        uint8_t *start = end - scan->at.rest.size;
        uint8_t type = (uint8_t)cursor_integer(&scan->at, 1);
        if (type == FRAME_PADDING)
            continue;
        frame_facts facts = read_frame(guard, scan, type);
        if (scan->at.failed)
            return GUARD_MALFORMED;
        if (facts.is_costly && scan->is_late) /* or whoever copies a packet could make a flood */
            return GUARD_DROPPED;
        if (facts.is_costly && !can_afford_frame(guard, now_ms))
            return GUARD_FLOOD;
        if (facts.is_ignored)
            memset(start, FRAME_PADDING, (size_t)(end - scan->at.rest.size - start));
        if (facts.is_ignored && type == FRAME_NEW_CONNECTION_ID)
            repeated_id = start;
    }
    /* The client repeats the frame until its packet is acknowledged, which padding alone is not. A
     * probe is acknowledged anyway, and a PING in it would move the connection to its path. */
    if (repeated_id && !scan->probes_path)
        *repeated_id = FRAME_PING;
    return GUARD_PASSED;
}

guard_verdict frame_guard_check(frame_guard *guard, const decrypted_packet *packet,
                                uint64_t now_ms) {
    uint64_t *next_number = &guard->next_numbers[packet->space];
    packet_scan scan = {.at = cursor_over(span_make(packet->frames, packet->size)),
                        .is_late = packet->number < *next_number};
    *next_number = MAX(*next_number, packet->number + 1);
    /* ngtcp2 may act on an Initial packet's ACK and then discard the packet. It has then forgotten
     * its newest packet, although that ACK was not late. */
    if (packet->space == SPACE_INITIAL && scan.is_late && guard->has_initial_ack)
        return GUARD_DROPPED;
    guard_verdict verdict = check_frames(guard, &scan, packet->frames, now_ms);
    guard->has_initial_ack |= packet->space == SPACE_INITIAL && scan.acks > 0;
    if (verdict == GUARD_PASSED && packet->is_on_new_path &&
        guard->id_count > GUARD_IDS_FOR_NEW_PATHS)
        return scan.is_late ? GUARD_DROPPED : GUARD_CANNOT_MIGRATE;
    return verdict;
}
