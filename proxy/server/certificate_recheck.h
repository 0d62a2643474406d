/* Holds the exchanges in progress to the client policies of newer settings. A tunnel or an event
 * stream may last for days, and must not outlast its certificate's revocation. Checking a
 * certificate again is slow, so it is done a few at a time. Belongs to one worker. */
#pragma once

#include "base/event/loop.h"

typedef struct exchange exchange;

typedef struct review {
    list passed, waiting; /* exchanges */
    loop_timer next_batch;
} review;

void review_init(review *self, event_loop *loop);

/* For an exchange whose site has been chosen, until its `in_review` is removed from the list. */
void review_add(review *self, exchange *started);

/* After the worker has taken up new settings. Resets the connections that they would not admit. */
void review_begin(review *self);
