/* Finds members: greets the seeds, and the members that others know and we do not. Internal to the
 * communicator. */
#pragma once

#include "communicator/communicator.h"
#include "proto/communicator.pb-c.h"

typedef struct peer peer;

/* An address to greet. A seed is greeted for as long as no member has it; an address that another
 * member reported, a few times. */
typedef struct contact {
    address at;
    bool is_seed, is_self;
    uint64_t answered_by; /* the member that last answered from there, or 0 */
    unsigned attempts;
    uint64_t greet_ms;
} contact;

typedef struct discovery {
    ARRAY_OF(contact) contacts;
    seed_state seeds;
    bool has_begun, has_searched;
    uint64_t begun_ms, run_ms, roster_ms;
    uint64_t first_roster_ms; /* when a member that is ready first told us its own; 0 if none has */
} discovery;

void discovery_free(discovery *search);

/* Our own greeting came back from this address. */
void discovery_find_self(communicator *node, const address *from);

/* A member's greeting came from this address, which may not be the one that it advertises. */
void discovery_note_answer(communicator *node, const peer *other, const address *from);
void discovery_note_admission(communicator *node, peer *other);

/* Its heartbeat shows that it counts other members than we do. */
void discovery_note_disagreement(communicator *node, peer *other);
void discovery_take_roster(communicator *node, peer *from, const Wire__Roster *roster);

/* Sends the greetings that are due, and lowers the deadline to the next. */
void discovery_run(communicator *node, uint64_t *deadline_ms);
