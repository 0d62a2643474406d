/* What one node asks another in single datagrams, which it repeats until answered: "do you have
 * this key?" and "is this write in force there?". Internal to the replicator. */
#pragma once

#include "base/core/list.h"
#include "dcache/replication/replicator.h"

enum { LOOK_UPS_MAX = 4096, PROMISES_MAX = 256 };

typedef struct questions {
    list look_ups;
    struct look_up **by_id; /* a ring of LOOK_UPS_MAX; NULL until the first look-up */
    uint64_t last_id;
    uint64_t retry_ms;

    list promises; /* roll calls that we will answer once the write is in force here */
    size_t promise_count;
} questions;

void questions_init(questions *asking);
void questions_free(questions *asking);
void questions_take_note(replicator *self, member *from, span packed);
void questions_forget_member(replicator *self, const member *who);

/* Asks and answers what is due, and lowers the deadline to the next. */
void questions_run(replicator *self, uint64_t *deadline_ms);
