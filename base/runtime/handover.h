/* What the two sides of an upgrade have in common: the messages between them, and the parts of a
 * node that have state to pass on. docs/internals/handover.md specifies the format. */
#pragma once

#include "base/net/channel.h"

enum { HANDOVER_VERSION = 1, HANDOVER_NAME_MAX = 64, HANDOVER_DATA_MAX = 80 * 1024 };
#define HANDOVER_STATE_MAX (64 * MIB)

/* Holds the number of the successor's end of the channel. */
#define HANDOVER_VARIABLE "TLSFARM_HANDOVER_FD"

/* These numbers pass between releases. A reader skips a type that it does not know. */
typedef enum handover_type {
    HANDOVER_OFFER = 1,
    HANDOVER_DESCRIPTOR = 2,
    HANDOVER_OFFER_END = 3,
    HANDOVER_ACCEPT = 4,
    HANDOVER_FETCH = 5,
    HANDOVER_STATE = 6,
    HANDOVER_STATE_END = 7,
    HANDOVER_READY = 8,
    HANDOVER_FAILED = 9,
    HANDOVER_COMMIT = 10,
} handover_type;

/* Every message has these fields, of which its type uses some. */
typedef struct handover_message {
    uint8_t type;
    span name;
    uint64_t number;
    span data;
} handover_message;

void handover_encode(buffer *out, const handover_message *message);

/* The message points into `bytes`. False if they are short, or a field is beyond its limit. */
MUST_USE bool handover_decode(span bytes, handover_message *message);

/* Takes over `fd`, unless that is -1. */
void handover_send(channel *to, const handover_message *message, int fd);

/* Something of a node's that outlives an upgrade. Its functions run on the main loop; the last
 * two may be NULL. */
typedef struct handover_part {
    const char *name; /* a constant. A part whose format changes takes a new name. */

    /* In the old process, when the successor fetches this part. Appends up to HANDOVER_STATE_MAX
     * bytes, and returns a descriptor to go with them, or -1. Must not block: slow work goes on a
     * thread, and reports through that descriptor. */
    int (*give)(void *context, buffer *state);

    /* One of these follows each `give`: the successor has failed and ended, or has taken over. */
    void (*resume)(void *context);
    void (*commit)(void *context);
    void *context;
} handover_part;

typedef ARRAY_OF(handover_part) handover_parts;
