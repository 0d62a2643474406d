/* Counts the answers to one revocation or purge, and decides what its writer may claim. No I/O. All
 * zero is an empty tally. */
#pragma once

#include "base/core/arena.h"
#include "base/core/buffer.h"
#include "base/core/hash_map.h"
#include "dcache/records/record.h"
#include "dcache/tier/member.h"

typedef struct confirmation_tally {
    hash_map confirmed; /* by id */
    buffer reported;    /* of farm_member */
    memory_arena arena;
} confirmation_tally;

/* The farm as the writer sees it. */
typedef struct tally_view {
    const farm_member *self, *others;
    size_t other_count;
    bool has_repository;
    bool has_several_repositories; /* lately, whether or not the writer has met them */
} tally_view;

/* Leaves it empty. */
void tally_clear(confirmation_tally *tally);

/* False if that member had confirmed already. */
bool tally_confirm(confirmation_tally *tally, uint64_t member_id);

/* Notes a member that another node knows, or with an id of 0 an address that has never answered. */
void tally_report(confirmation_tally *tally, const farm_member *member);

/* Whether anyone who is not dead has yet to confirm. */
bool tally_is_waiting(const confirmation_tally *tally, const tally_view *farm);

/* Whether the order would outlast a restart of its writer: a repository has it or, in a farm with
 * none, another member, unless there is no other. */
bool tally_is_held(const confirmation_tally *tally, const tally_view *farm);

typedef void tally_visitor(void *context, const farm_member *member, member_standing standing);

/* Visits the writer, the other members, and those reported that are none of these. An address
 * that has never answered is left out once a repository has: every member meets that one, and it
 * reports those that it has met. Where there are several it takes two, or the address could be the
 * other one, with a part of the farm behind it. */
void tally_visit(const confirmation_tally *tally, const tally_view *farm, tally_visitor *visit,
                 void *context);

/* This node's latest order to revoke all sessions. */
typedef struct own_order {
    uint64_t age_ms;
    unsigned repeats; /* how often it has been given again */
    bool is_open;     /* it still awaits confirmation */
} own_order;

/* Whether another node's record, which has replaced ours, may have been written first. A clock that
 * is ahead, or a near tie, can have given it the later version. Its age tells, as all such records
 * start with `lifetime_ms`. */
bool record_may_be_older(const record *theirs, uint64_t lifetime_ms, own_order ours,
                         const tally_view *farm);

/* The longest to a member that is alive. */
uint64_t tally_round_trip_ms(const tally_view *farm);
