/* One numbered datagram's worth of a message, as the outbox and the inboxes keep it. */
#pragma once

#include "base/core/memory.h"
#include "base/core/span.h"
#include "proto/communicator.pb-c.h"

typedef struct piece {
    Wire__Data data; /* points at `bytes`; its age is as of `stored_ms` */
    uint64_t stored_ms;

    /* The outbox's. */
    uint64_t sent_ms, repaired_ms;
    uint64_t repaired_for; /* a member's id, or 0 */
    bool repaired_for_all;
    uint8_t bytes[];
} piece;

static inline piece *piece_create(const Wire__Data *data, uint64_t now_ms) {
    piece *copy = memory_alloc(sizeof *copy + data->piece.len);
    *copy = (piece){.data = *data, .stored_ms = now_ms};
    copy->data.base = (ProtobufCMessage)PROTOBUF_C_MESSAGE_INIT(&wire__data__descriptor);
    copy->data.ack_can_wait = false; /* true only of a first sending that comes in order */
    copy->data.piece.data = copy->bytes;
    if (data->piece.len > 0)
        memcpy(copy->bytes, data->piece.data, data->piece.len);
    return copy;
}

/* Its contents, with their age as of now. */
static inline Wire__Data piece_read(const piece *kept, uint64_t now_ms) {
    Wire__Data data = kept->data;
    data.age_ms += now_ms - kept->stored_ms;
    return data;
}

static inline void piece_destroy(piece *kept) {
    memory_free_secret(kept, sizeof *kept + kept->data.piece.len);
}

enum { VERDICTS_MAX = 32 };

/* The latest verdicts that were not 0. */
typedef struct verdict_list {
    struct {
        uint64_t number, value;
    } items[VERDICTS_MAX];
    size_t count;
} verdict_list;
