#include "tests/sim/promises.h"

#include "base/core/memory.h"
#include "communicator/decoder.h"
#include "dcache/tier/tally.h"
#include "proto/communicator.pb-c.h"

#include <xxhash.h>

enum { ASK_EVERY_MS = 100, CONFIRM_WAIT_MS = 3000, ORDERS_MAX = 64, READS_MAX = 256 };

#define FIRST_READ_TICKET ((tier_ticket)1 << 32)

static const char all_key[] = {TABLE_REVOCATIONS};

/* A process as it was when an order was given. */
typedef struct bystander {
    process *proc;
    uint64_t epoch;        /* which the sessions that it has made carry */
    bool knows[NODES_MAX]; /* the process that runs on each node */
} bystander;

typedef struct order {
    process *writer;
    bool is_of_all, is_open;
    key_name name;
    record_version version;
    tier_ticket request_id;
    uint64_t given_us;
    unsigned repeats;
    confirmation_tally tally;
    bystander *before; /* for each node */
} order;

typedef struct reading {
    size_t key;
    bool was_acknowledged, some_repository_lacked;
    size_t process_count;
} reading;

typedef struct key_history {
    record_version latest;
    uint64_t written_us;
    bool had_wrong_clock, is_acknowledged;
} key_history;

typedef struct used_nonce {
    hash_entry entry;
    uint64_t digest;
    char nonce[ENVELOPE_HEADER_SIZE + SEAL_HEDGE_SIZE];
} used_nonce;

struct promises {
    world *farm;
    checker *checks;
    bool is_declared;
    check sabotaged;
    order orders[ORDERS_MAX];
    reading reads[READS_MAX];
    size_t order_count, read_count;
    tier_ticket request_count;
    key_history keys[WATCHED_KEYS];
    hash_map nonces;
    memory_arena arena;
};

static record held_by(const process *proc, span key) {
    record held;
    table_read(proc->host.table, key, node_time(proc->node).now_ms, &held, NULL);
    return held;
}

static bool is_running(const process *proc) {
    return proc && proc->core;
}

/* Orders. */

static span key_of(const order *given) {
    return given->is_of_all ? span_make(all_key, 1) : span_of_key(&given->name);
}

typedef struct writer_view {
    tally_view farm;
    farm_member self, others[MEMBERS_MAX];
} writer_view;

static void add_member(void *context, const farm_member *who) {
    writer_view *view = context;
    view->others[view->farm.other_count++] = *who;
}

static const tally_view *view_from(const process *proc) {
    static writer_view view;
    view.self = (farm_member){.id = proc->host.id, .role = proc->host.role, .at = proc->node->at};
    memcpy(view.self.name, proc->name, sizeof proc->name);
    view.farm = (tally_view){&view.self, view.others,
                             .has_repository = replicator_status(proc->core).has_repository};
    replicator_visit_members(proc->core, node_time(proc->node).now_ms, add_member, &view);
    return &view.farm;
}

/* What an answer says of the process that ran on each node. */
typedef struct claims {
    const order *given;
    bool is_confirmed[NODES_MAX], is_pending[NODES_MAX];
    bool has_other_repository; /* among those that confirmed */
} claims;

static void note_claim(void *context, const farm_member *who, member_standing standing) {
    claims *said = context;
    said->has_other_repository |= standing == STANDING_CONFIRMED && who->role == FARM_REPOSITORY &&
                                  who->id != said->given->writer->host.id;
    for (size_t i = 0; i < said->given->writer->node->farm->node_count; i++) {
        const process *proc = said->given->before[i].proc;
        if (!is_running(proc))
            continue;
        said->is_confirmed[i] |= standing == STANDING_CONFIRMED && who->id == proc->host.id;
        said->is_pending[i] |=
            standing == STANDING_PENDING &&
            (strcmp(who->name, proc->name) == 0 || address_equal(&who->at, &proc->node->at));
    }
}

/* Nothing can be promised of a process of which nobody who answered had any sign. */
static bool is_in_sight(const order *given, const claims *said, size_t index) {
    const sim_node *writer = given->writer->node, *node = &writer->farm->nodes[index];
    bool is_seen = false;
    for (size_t i = 0; i < writer->seed_count && !said->has_other_repository; i++)
        is_seen |= world_node_at(writer->farm, writer->seeds[i]) == node &&
                   !writer->farm->has_had_farewell;
    for (size_t i = 0; i < writer->farm->node_count; i++)
        is_seen |= said->is_confirmed[i] && given->before[i].knows[index];
    return is_seen;
}

static void check_claims(promises *made, const order *given, const claims *said) {
    uint64_t latest_epoch = 0;
    for (size_t i = 0; i < made->farm->node_count; i++)
        if (said->is_confirmed[i])
            latest_epoch = MAX(latest_epoch, given->before[i].epoch);
    for (size_t i = 0; i < made->farm->node_count; i++) {
        const process *proc = given->before[i].proc;
        if (!is_running(proc) || said->is_pending[i] ||
            !(said->is_confirmed[i] || is_in_sight(given, said, i)))
            continue;
        record_version held = held_by(proc, key_of(given)).version;
        if (record_version_is_later(given->version, held))
            checker_violate(made->checks, CHECK_CONFIRMATION,
                            "%s lacks an order of %s, and was not named as pending", proc->name,
                            given->writer->name);
        else if (given->is_of_all && held.clock <= latest_epoch)
            checker_violate(made->checks, CHECK_EPOCH,
                            "%s revoked all, but earlier sessions resume on %s",
                            given->writer->name, proc->name);
    }
}

static void conclude(promises *made, order *given, const tally_view *view) {
    claims said = {.given = given};
    tally_visit(&given->tally, view, note_claim, &said);
    if (tally_is_held(&given->tally, view))
        check_claims(made, given, &said);
    given->is_open = false;
}

static void start_asking(promises *made, order *given, record_version version) {
    given->version = version;
    given->request_id = ++made->request_count;
    tally_clear(&given->tally);
}

/* As dcache/confirmation.c does. */
static void ask(world *farm, void *subject, uint64_t index) {
    promises *made = subject;
    order *given = &made->orders[index];
    process *writer = given->writer;
    if (!is_running(writer) || writer->node->is_paused) {
        given->is_open = false;
        return;
    }
    record held = held_by(writer, key_of(given));
    if (given->is_of_all && record_version_is_later(held.version, given->version))
        start_asking(made, given, held.version);
    bool has_asked = !tally_confirm(&given->tally, writer->host.id);
    const tally_view *view = view_from(writer);
    if (has_asked &&
        ((replicator_status(writer->core).ready && !tally_is_waiting(&given->tally, view)) ||
         farm->now_us >= given->given_us + CONFIRM_WAIT_MS * MS)) {
        conclude(made, given, view);
        return;
    }
    replicator_ask_in_force(writer->core, key_of(given), given->version, given->request_id);
    node_wake(writer->node);
    world_schedule(farm, (ASK_EVERY_MS + tally_round_trip_ms(view)) * MS, ask, made, index);
}

static void note_bystander(bystander *seen, process *proc) {
    world *farm = proc->node->farm;
    seen->proc = proc;
    seen->epoch = held_by(proc, span_make(all_key, 1)).version.clock;
    member_list members = communicator_members(replicator_communicator(proc->core));
    for (size_t i = 0; i < members.count; i++) {
        const sim_node *node = world_find_node(farm, &members.items[i]->at);
        if (node && node->running && node->running->host.id == members.items[i]->id)
            seen->knows[node->index] = true;
    }
}

void promises_revoke(promises *made, sim_node *node, bool of_all) {
    world *farm = made->farm;
    if (made->order_count == ORDERS_MAX)
        return;
    order *given = &made->orders[made->order_count];
    size_t key = checker_pick_key(made->checks, RECORD_SYSTEM);
    *given = (order){node->running, of_all, true, name_key(key), .given_us = farm->now_us};
    given->before = memory_zeroed(farm->node_count, sizeof *given->before);
    for (size_t i = 0; i < farm->node_count; i++)
        if (farm->nodes[i].running)
            note_bystander(&given->before[i], farm->nodes[i].running);
    if (of_all)
        checker_write_mark(node, key_of(given));
    else
        checker_write(made->checks, node, key, 0, false);
    start_asking(made, given, held_by(node->running, key_of(given)).version);
    ask(farm, made, made->order_count++);
}

/* As dcache/farm_thread.c does. */
static void revoke_again(world *farm, void *subject, uint64_t unused) {
    (void)farm, (void)unused;
    process *proc = subject;
    if (is_running(proc))
        checker_write_mark(proc->node, span_make(all_key, 1));
}

void promises_note_merge(promises *made, process *proc, const record *item) {
    if (!span_equal(item->key, span_make(all_key, 1)) || made->sabotaged == CHECK_EPOCH)
        return;
    for (size_t i = made->order_count; i-- > 0;) {
        order *given = &made->orders[i];
        if (given->writer != proc || !given->is_of_all)
            continue;
        own_order ours = {(made->farm->now_us - given->given_us) / MS, given->repeats,
                          given->is_open};
        if (record_may_be_older(item, SIM_FOREVER_MS, ours, view_from(proc))) {
            given->repeats++;
            world_schedule(made->farm, 0, revoke_again, proc, 0);
        }
        return;
    }
}

static confirmation_tally *find_tally(promises *made, tier_ticket ticket) {
    for (size_t i = 0; i < made->order_count; i++)
        if (made->orders[i].is_open && made->orders[i].request_id == ticket)
            return &made->orders[i].tally;
    return NULL;
}

void promises_note_confirmed(promises *made, tier_ticket ticket, uint64_t member_id) {
    confirmation_tally *tally = find_tally(made, ticket);
    if (tally)
        tally_confirm(tally, member_id);
}

void promises_note_reported(promises *made, tier_ticket ticket, const farm_member *who) {
    confirmation_tally *tally = find_tally(made, ticket);
    if (tally && made->sabotaged != CHECK_CONFIRMATION)
        tally_report(tally, who);
}

/* Reads. */

void promises_read(promises *made, sim_node *node) {
    world *farm = made->farm;
    size_t key = checker_pick_key(made->checks, RECORD_STATE);
    key_name name = name_key(key);
    if (made->read_count == READS_MAX)
        return;
    reading *read = &made->reads[made->read_count];
    *read = (reading){key, made->keys[key].is_acknowledged, false, farm->processes.count};
    for (const sim_node *each = farm->nodes; each < farm->nodes + farm->node_count; each++)
        read->some_repository_lacked |= each->is_repository && each->running &&
                                        held_by(each->running, span_of_key(&name)).keep_ms == 0;
    checker_look_up(node, key, FIRST_READ_TICKET + made->read_count++);
}

void promises_note_acknowledged(promises *made, size_t key) {
    made->keys[key].is_acknowledged = true;
}

/* A repository that missed a write or lost its disk cannot know that, so its word is no violation.
 */
void promises_note_answer(promises *made, process *proc, tier_ticket ticket, tier_answer answer) {
    if (ticket < FIRST_READ_TICKET || ticket >= FIRST_READ_TICKET + made->read_count)
        return;
    const reading *read = &made->reads[ticket - FIRST_READ_TICKET];
    key_name name = name_key(read->key);
    tier_status status = replicator_status(proc->core);
    bool holds_all = status.ready && !status.may_lack_state && !status.lacks_state &&
                     !table_measure(proc->host.table).holds_part_of_state;
    bool reads_absent = held_by(proc, span_of_key(&name)).keep_ms == 0 &&
                        (answer == TIER_MISSING || (answer == TIER_UNAVAILABLE && holds_all));
    bool is_excused = read->some_repository_lacked;
    for (size_t i = read->process_count; i < made->farm->processes.count; i++)
        is_excused |= made->farm->processes.items[i]->node->is_repository;
    if (made->is_declared && read->was_acknowledged && reads_absent && !is_excused)
        checker_violate(made->checks, CHECK_ABSENCE,
                        "%s reads key %zu, which was acknowledged, as absent", proc->name,
                        read->key);
}

/* Versions. */

void promises_note_write(promises *made, const process *writer, size_t key,
                         record_version version) {
    key_history *past = &made->keys[key];
    uint64_t now_us = made->farm->now_us;
    past->had_wrong_clock |= !node_clock_is_right(writer->node);
    if (record_version_is_later(version, past->latest)) {
        past->latest = version;
        past->written_us = now_us;
    } else if (!past->had_wrong_clock && now_us > past->written_us + 2 * MS) {
        checker_violate(made->checks, CHECK_RECENCY,
                        "a write of %s to key %zu loses to an earlier one, both under right clocks",
                        writer->name, key);
    }
}

/* Nonces. */

/* It may be for release 0.1, so it cannot be hedged. It holds no record. */
static bool is_for_strangers(const sim_node *sender, const envelope *header, span datagram) {
    envelope_ciphers ciphers = {0};
    decoder scratch = {0};
    char room[ENVELOPE_BODY_MAX];
    span plain;
    ASSERT(envelope_open(&ciphers, farm_keys_find(&sender->keys, header->key_id), header, datagram,
                         room, &plain));
    const Wire__Datagram *body = decoder_unpack(&scratch, &wire__datagram__descriptor, plain);
    bool is_greeting = body->body_case == WIRE__DATAGRAM__BODY_HELLO;
    decoder_free(&scratch);
    envelope_ciphers_clear(&ciphers);
    return is_greeting ||
           communicator_members(replicator_communicator(sender->running->core)).count == 0;
}

void promises_note_sent(promises *made, const sim_node *sender, span datagram) {
    envelope header;
    if (!sender->has_snapshot || !envelope_read(datagram, &header))
        return;
    used_nonce *used = ARENA_NEW(&made->arena, used_nonce);
    used->digest = XXH3_64bits(datagram.data, datagram.size);
    memcpy(used->nonce, datagram.data, ENVELOPE_HEADER_SIZE);
    if (header.is_hedged)
        memcpy(used->nonce + ENVELOPE_HEADER_SIZE, datagram.data + datagram.size - SEAL_HEDGE_SIZE,
               SEAL_HEDGE_SIZE);
    span nonce = span_make(used->nonce, sizeof used->nonce);
    hash_entry *earlier = hash_map_find(&made->nonces, nonce);
    if (!earlier)
        hash_map_insert(&made->nonces, &used->entry, nonce);
    else if (CONTAINER_OF(earlier, used_nonce, entry)->digest != used->digest &&
             !is_for_strangers(sender, &header, datagram))
        checker_violate(made->checks, CHECK_NONCE, "%s sealed two datagrams with one key and nonce",
                        sender->running->name);
}

promises *promises_create(world *farm, checker *checks, bool is_declared, check sabotaged) {
    promises *made = NEW(promises);
    made->farm = farm;
    made->checks = checks;
    made->is_declared = is_declared;
    made->sabotaged = sabotaged;
    return made;
}

void promises_destroy(promises *made) {
    for (size_t i = 0; i < made->order_count; i++) {
        tally_clear(&made->orders[i].tally);
        free(made->orders[i].before);
    }
    hash_map_free(&made->nonces);
    arena_free(&made->arena);
    free(made);
}
