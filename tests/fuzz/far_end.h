/* A target's own ends of the connections that the product serves or makes, all on one thread. */
#pragma once

#include "base/core/buffer.h"
#include "base/event/loop.h"

typedef struct far_end {
    int fd;       /* -1 once closed */
    bool is_deaf; /* reads nothing for now */
    buffer heard;
} far_end;

/* In the order that they were made. All zero is none. */
typedef struct far_ends {
    far_end items[8];
    size_t count;
} far_ends;

/* Takes over `fd`, unless there are too many. */
MUST_USE bool far_ends_add(far_ends *ends, int fd);

/* Counts back from the newest, round and round. NULL if there is none. */
far_end *far_ends_pick(far_ends *ends, size_t age);

/* Whether any of them heard something. */
bool far_ends_listen(far_ends *ends);
void far_ends_free(far_ends *ends);

/* Both accept NULL, and an end that is closed. What the socket has no room for is lost. */
void far_end_say(far_end *end, span bytes);
void far_end_close(far_end *end);

/* Lets the product take one turn, a millisecond after its last. */
void far_end_yield(event_loop *loop);
