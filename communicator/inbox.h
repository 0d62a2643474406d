/* One member's numbered datagrams: puts them in order, asks for the lost ones, joins the pieces and
 * acknowledges. Internal to the communicator. */
#pragma once

#include "communicator/communicator.h"
#include "communicator/piece.h"

typedef struct peer peer;

enum { INBOX_HELD_MAX = 512, INBOX_HOLDS_MAX = 4 };

typedef struct inbox {
    uint64_t next;       /* to deliver */
    uint64_t last_known; /* to have been sent; at least `next` - 1 */
    piece **held;        /* those that came early, by number; NULL while there are none */
    size_t held_count;
    buffer joined; /* the pieces so far of a longer message */
    bool is_joining;

    uint64_t asked_through;
    uint64_t ask_ms, ask_again_ms; /* 0 while not set */
    unsigned unanswered_nacks;

    uint64_t ack_from; /* acknowledgements say nothing about earlier numbers */
    uint64_t acknowledged, verdict_ms;
    bool ack_is_due;
    verdict_list verdicts;

    /* From `number` on nothing is settled until `mark` is. */
    struct {
        uint64_t number, mark;
    } holds[INBOX_HOLDS_MAX];
    size_t hold_count;
} inbox;

/* Gives up on everything before `number`. */
void inbox_start_at(communicator *node, peer *from, uint64_t number);

/* Frees what waits for a gap to fill. It can be asked for again. */
void inbox_drop_held(inbox *in);
void inbox_free(inbox *in);

void inbox_take(communicator *node, peer *from, const Wire__Data *data);

/* What a heartbeat says. */
void inbox_learn(communicator *node, peer *from, uint64_t oldest, uint64_t last);

/* Sends the ACK and the NACK that are due, and lowers the deadline to the next. */
void inbox_run(communicator *node, peer *from, uint64_t *deadline_ms);
