/* Gives orders and reads state as the admin routes do, and checks what their answers claim. Also
 * checks the order of versions and the nonces. The checker passes its events on to it. */
#pragma once

#include "tests/sim/checker.h"

typedef struct promises promises;

/* `is_declared` says that the nodes' configs have `second_tier: repositories`. */
promises *promises_create(world *farm, checker *checks, bool is_declared, check sabotaged);
void promises_destroy(promises *made);

/* Has a running node revoke one watched key or, with `of_all`, every session, and asks the others
 * to confirm it. A purge is confirmed as the former is. */
void promises_revoke(promises *made, sim_node *node, bool of_all);

/* Has it read a watched key of application state. */
void promises_read(promises *made, sim_node *node);

void promises_note_write(promises *made, const process *writer, size_t key, record_version version);
void promises_note_acknowledged(promises *made, size_t key);
void promises_note_answer(promises *made, process *proc, tier_ticket ticket, tier_answer answer);
void promises_note_merge(promises *made, process *proc, const record *item);
void promises_note_confirmed(promises *made, tier_ticket ticket, uint64_t member_id);
void promises_note_reported(promises *made, tier_ticket ticket, const farm_member *who);
void promises_note_sent(promises *made, const sim_node *sender, span datagram);
