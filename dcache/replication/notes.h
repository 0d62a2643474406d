/* Sends the notes of look-ups and confirmations. Internal to the replicator. */
#pragma once

#include "dcache/replication/state.h"
#include "proto/replication.pb-c.h"

/* A Replica__Note that holds `value` as its `field`. */
#define NOTE_OF(note_id, FIELD, field, value)                                                      \
    (&(Replica__Note){.base = PROTOBUF_C_MESSAGE_INIT(&replica__note__descriptor),                 \
                      .id = (note_id),                                                             \
                      .body_case = REPLICA__NOTE__BODY_##FIELD,                                    \
                      .field = (value)})

static inline void note_send(replicator *self, member *to, const Replica__Note *note) {
    uint8_t packed[PIECE_SIZE_MAX];
    ASSERT(replica__note__get_packed_size(note) <= sizeof packed);
    size_t size = replica__note__pack(note, packed);
    communicator_send_note(self->net, to, span_make(packed, size));
    explicit_bzero(packed, size);
}
