#include "tests/sim/checker.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "communicator/decoder.h"
#include "communicator/inbox.h"
#include "dcache/replication/wire_record.h"
#include "tests/sim/promises.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <xxhash.h>

#define STREAM_QUEUE_MAX (2 * MIB)
#define HEALING_LIMIT_US (240 * SECOND)

const char *const check_names[CHECK_COUNT] = {
    "none",  "order",   "survival", "deletion", "convergence", "bounds", "confirmation",
    "epoch", "absence", "nonce",    "recency",  "return",      "expiry", "resends"};

typedef struct known {
    record_version version; /* zero for none */
    size_t value_size;
    bool is_deleted;
} known;

/* How far a process has read one sender's writes. */
typedef struct reading {
    uint64_t member_id;
    size_t next;
    bool may_skip;
} reading;

typedef struct notes {
    known latest[WATCHED_KEYS];
    bool has_looked_up[WATCHED_KEYS];     /* and so trusts the acknowledgement of any peer */
    record_version vouched[WATCHED_KEYS]; /* acknowledged writes that it must keep */
    ARRAY_OF(uint64_t) writes;            /* the fingerprints of its own */
    bool has_overflowed;                  /* its send queue may have refused some */
    uint64_t peers_only_us;               /* when it last knew of no repository */
    reading readings[4 * NODES_MAX];
    size_t reading_count, runs;
    bool is_saving;
} notes;

typedef struct disk {
    known saved[WATCHED_KEYS], backup[WATCHED_KEYS];
    record_version vouched[WATCHED_KEYS];
    record_version replaced[WATCHED_KEYS]; /* what it held before a restore */
} disk;

typedef struct ticketed {
    size_t key;
    record_version version;
    uint64_t written_us;
} ticketed;

struct checker {
    world *farm;
    check sabotaged;
    check_result result;
    promises *made;
    disk *disks; /* for each node, or NULL */
    ARRAY_OF(ticketed) tickets;
    uint64_t passing_count;
    decoder scratch;
    char value[RECORD_VALUE_MAX];
};

#define APPEND(array, item)                                                                        \
    do {                                                                                           \
        if (((array).count & ((array).count - 1)) == 0)                                            \
            (array).items = memory_resize((array).items, 2 * (array).count + 1, sizeof(item));     \
        (array).items[(array).count++] = (item);                                                   \
    } while (0)

void checker_violate(checker *checks, check which, const char *format, ...) {
    if (checks->result.failed != CHECK_NONE)
        return;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(checks->result.why.text, sizeof checks->result.why.text, format, arguments);
    va_end(arguments);
    checks->result.failed = which;
    fault_prefix(&checks->result.why, "at %" PRIu64 " ms", checks->farm->now_us / MS);
}

static checker *checker_of(const process *proc) {
    return proc->node->farm->context;
}

static notes *notes_of(const process *proc) {
    return proc->notes;
}

static disk *disk_of(const process *proc) {
    disk *disks = checker_of(proc)->disks;
    return disks && proc->node->is_repository ? &disks[proc->node->index] : NULL;
}

static bool covers(record_version held, record_version wanted) {
    return !record_version_is_later(wanted, held);
}

static void raise_version(record_version *version, record_version least) {
    if (!covers(*version, least))
        *version = least;
}

/* Keys and values. */

key_name name_key(size_t key) {
    static const char tables[] = {TABLE_SESSIONS, TABLE_REVOCATIONS, TABLE_FIRST_STATE};
    return (key_name){{tables[key % COUNT_OF(tables)], (char)key}};
}

static record_class class_of_key(size_t key) {
    key_name name = name_key(key);
    return record_class_of(span_of_key(&name));
}

size_t checker_pick_key(checker *checks, record_class kind) {
    return world_random(checks->farm, 0, WATCHED_KEYS / RECORD_CLASS_COUNT - 1) *
               RECORD_CLASS_COUNT +
           kind;
}

/* Tells one of a process's writes from its others. */
static uint64_t fingerprint_of(span key, uint64_t clock) {
    return XXH3_64bits_withSeed(key.data, key.size, clock);
}

/* A value is known by its size. */
static span value_of(const checker *checks, size_t size) {
    return span_make(checks->value + sizeof checks->value - size, size);
}

static bool is_partial(const process *proc) {
    return table_measure(proc->host.table).evictions > 0;
}

static bool may_lack(const process *proc, size_t key) {
    if (class_of_key(key) == RECORD_STATE)
        return table_measure(proc->host.table).holds_part_of_state;
    return class_of_key(key) == RECORD_SESSION && is_partial(proc);
}

/* The disk. */

static void finish_saving(world *farm, void *subject, uint64_t unused) {
    process *proc = subject;
    if (!proc->core)
        return;
    if (proc->node->disk_is_full) {
        world_schedule(farm, SECOND, finish_saving, proc, unused);
        return;
    }
    disk *drive = &checker_of(proc)->disks[proc->node->index];
    notes_of(proc)->is_saving = false;
    memcpy(drive->saved, notes_of(proc)->latest, sizeof drive->saved);
    proc->host.saved_mark = proc->host.merged_mark;
    node_wake(proc->node);
}

static void begin_saving(process *proc) {
    world *farm = proc->node->farm;
    proc->host.merged_mark++;
    if (checker_of(proc)->sabotaged == CHECK_SURVIVAL)
        proc->host.saved_mark = proc->host.merged_mark;
    if (!notes_of(proc)->is_saving)
        world_schedule(farm, world_random(farm, 1, 60) * MS, finish_saving, proc, 0);
    notes_of(proc)->is_saving = true;
}

void checker_back_up_disk(checker *checks, const sim_node *node) {
    disk *drive = checks->disks ? &checks->disks[node->index] : NULL;
    if (drive)
        memcpy(drive->backup, drive->saved, sizeof drive->saved);
}

void checker_restore_disk(checker *checks, const sim_node *node, bool empties) {
    disk *drive = checks->disks ? &checks->disks[node->index] : NULL;
    if (!drive)
        return;
    for (size_t key = 0; key < WATCHED_KEYS; key++)
        raise_version(&drive->replaced[key], drive->saved[key].version);
    if (empties)
        memset(drive->backup, 0, sizeof drive->backup);
    memcpy(drive->saved, drive->backup, sizeof drive->saved);
    memset(drive->vouched, 0, sizeof drive->vouched);
}

static void on_started(process *proc) {
    proc->notes = NEW(notes);
    for (size_t key = 0; disk_of(proc) && key < WATCHED_KEYS; key++) {
        const known *saved = &disk_of(proc)->saved[key];
        key_name name = name_key(key);
        record item = {span_of_key(&name), value_of(checker_of(proc), saved->value_size),
                       saved->version, saved->is_deleted ? 0 : SIM_FOREVER_MS, SIM_FOREVER_MS};
        if (saved->version.clock != 0)
            table_merge(proc->host.table, &item, node_time(proc->node).now_ms);
    }
}

/* Deletes. */

static void on_stored(process *proc, const record *item) {
    checker *checks = checker_of(proc);
    if (item->key.size != sizeof(key_name))
        return;
    size_t key = (uint8_t)item->key.data[1];
    known *latest = &notes_of(proc)->latest[key];
    if (!span_equal(item->value, value_of(checks, item->value.size)))
        checker_violate(checks, CHECK_CONVERGENCE, "%s stored a damaged value for key %zu",
                        proc->name, key);
    bool may_have_evicted = may_lack(proc, key) && (class_of_key(key) == RECORD_SESSION ||
                                                    notes_of(proc)->has_looked_up[key]);
    if (covers(item->version, latest->version))
        *latest = (known){item->version, item->value.size, item->ttl_ms == 0};
    else if (latest->is_deleted && item->ttl_ms > 0 && !may_have_evicted)
        checker_violate(checks, CHECK_DELETION, "key %zu came back on %s", key, proc->name);

    if (disk_of(proc) && class_of_key(key) != RECORD_SESSION)
        begin_saving(proc);
    if (checks->sabotaged == CHECK_DELETION && item->ttl_ms == 0)
        table_forget(proc->host.table, item->key, item->version, node_time(proc->node).now_ms);
}

static void on_merged(process *proc, const record *item) {
    on_stored(proc, item);
    promises_note_merge(checker_of(proc)->made, proc, item);
}

/* Order. */

static reading *reading_of(process *proc, const member *from) {
    notes *own = notes_of(proc);
    for (size_t i = 0; i < own->reading_count; i++)
        if (own->readings[i].member_id == from->id)
            return &own->readings[i];
    ASSERT(own->reading_count < COUNT_OF(own->readings));
    own->readings[own->reading_count] = (reading){.member_id = from->id};
    return &own->readings[own->reading_count++];
}

static void on_missed(process *proc, const member *from) {
    reading_of(proc, from)->may_skip = true;
}

/* Should it admit that member again, it starts over as a newcomer does. */
static void on_forgot(process *proc, const member *who) {
    reading_of(proc, who)->next = 0;
}

static void on_delivered(process *proc, const member *from, span packed) {
    checker *checks = checker_of(proc);
    reading *place = reading_of(proc, from);
    const Replica__Batch *batch =
        decoder_unpack(&checks->scratch, &replica__batch__descriptor, packed);
    if (!batch)
        checker_violate(checks, CHECK_ORDER, "%s got a garbled batch from %s", proc->name,
                        from->name);
    for (size_t i = 0; batch && i < batch->n_records; i++) {
        const notes *writer =
            notes_of(checks->farm->processes.items[batch->records[i]->writer - 1]);
        uint64_t write =
            fingerprint_of(span_of_field(batch->records[i]->key), batch->records[i]->clock);
        while ((place->may_skip || writer->has_overflowed) && place->next < writer->writes.count &&
               writer->writes.items[place->next] != write)
            place->next++;
        if (place->next == writer->writes.count || writer->writes.items[place->next++] != write)
            checker_violate(checks, CHECK_ORDER, "%s got a write of %s out of turn", proc->name,
                            from->name);
        place->may_skip = false;
    }
}

/* Acknowledgements. */

static bool vouch(process *keeper, const process *writer, const ticketed *write) {
    disk *drive = disk_of(keeper);
    bool needs_disk = drive && keeper != writer && class_of_key(write->key) != RECORD_SESSION;
    const known *held = needs_disk ? drive->saved : notes_of(keeper)->latest;
    if (!covers(held[write->key].version, write->version)) /* its ACK may have been on the way */
        return needs_disk && covers(drive->replaced[write->key], write->version);
    raise_version(&(needs_disk ? drive->vouched : notes_of(keeper)->vouched)[write->key],
                  write->version);
    return true;
}

static void on_answered(process *proc, tier_ticket ticket, tier_answer answer) {
    checker *checks = checker_of(proc);
    promises_note_answer(checks->made, proc, ticket, answer);
    if (ticket > checks->tickets.count || answer != TIER_DONE)
        return;
    const ticketed *write = &checks->tickets.items[ticket - 1];
    promises_note_acknowledged(checks->made, write->key);
    bool peers_count = notes_of(proc)->peers_only_us >= write->written_us;
    bool is_kept = communicator_is_whole_farm(replicator_communicator(proc->core));
    for (size_t i = 0; i < checks->farm->processes.count; i++) {
        process *keeper = checks->farm->processes.items[i];
        if (keeper->node->is_repository || (peers_count && keeper != proc))
            is_kept |= vouch(keeper, proc, write);
    }
    if (!is_kept)
        checker_violate(checks, CHECK_SURVIVAL,
                        "%s was told that key %zu is safe, but nobody keeps it", proc->name,
                        write->key);
}

static void on_confirmed(process *proc, tier_ticket ticket, uint64_t member_id) {
    promises_note_confirmed(checker_of(proc)->made, ticket, member_id);
}

static void on_reported(process *proc, tier_ticket ticket, const farm_member *who) {
    promises_note_reported(checker_of(proc)->made, ticket, who);
}

static void on_sent(const sim_node *sender, span datagram) {
    promises_note_sent(checker_of(sender->running)->made, sender, datagram);
}

/* Bounds. */

static void on_ran(process *proc) {
    checker *checks = checker_of(proc);
    communicator *net = replicator_communicator(proc->core);
    if (!communicator_knows_repository(net))
        notes_of(proc)->peers_only_us = checks->farm->now_us;
    if (notes_of(proc)->runs++ % checks->farm->node_count != 0) /* measuring costs that much */
        return;
    communicator_usage usage = communicator_measure(net);
    if (usage.history > HISTORY_MAX || usage.held > INBOX_HELD_MAX ||
        checks->farm->largest_stream_queue > STREAM_QUEUE_MAX)
        checker_violate(checks, CHECK_BOUNDS,
                        "%s keeps %zu datagrams and holds %zu; a stream queued %zu bytes",
                        proc->name, usage.history, usage.held, checks->farm->largest_stream_queue);
}

/* The workload. */

static void note_write(process *proc, const record *written) {
    communicator *net = replicator_communicator(proc->core);
    APPEND(notes_of(proc)->writes, fingerprint_of(written->key, written->version.clock));
    if (!communicator_knows_repository(net))
        notes_of(proc)->peers_only_us = proc->node->farm->now_us;
    if (communicator_is_backlogged(net) && communicator_measure(net).history >= HISTORY_MAX / 2)
        notes_of(proc)->has_overflowed = true;
    on_stored(proc, written);
}

void checker_write(checker *checks, sim_node *node, size_t key, size_t value_size, bool deletes) {
    key_name name = name_key(key);
    record written;
    if (!node_write(node, span_of_key(&name), value_of(checks, value_size),
                    deletes ? 0 : SIM_FOREVER_MS, checks->tickets.count + 1, &written))
        return;
    /* A node that may have evicted a key looks it up before it writes it. */
    notes_of(node->running)->has_looked_up[key] |= may_lack(node->running, key);
    promises_note_write(checks->made, node->running, key, written.version);
    ticketed write = {key, written.version, checks->farm->now_us};
    APPEND(checks->tickets, write);
    note_write(node->running, &written);
}

void checker_write_unwatched(checker *checks, sim_node *node, size_t value_size, uint64_t ttl_ms) {
    char key[9] = {TABLE_SESSIONS};
    record written;
    integer_store(key + 1, checks->passing_count++, sizeof key - 1);
    if (node_write(node, span_make(key, sizeof key), value_of(checks, value_size), ttl_ms, 0,
                   &written))
        note_write(node->running, &written);
}

void checker_write_mark(sim_node *node, span key) {
    checker_write_briefly(node, key, SIM_FOREVER_MS, 0);
}

void checker_write_briefly(sim_node *node, span key, uint64_t ttl_ms, uint64_t keep_ms) {
    process *proc = node->running;
    table_time time = node_time(node);
    record written;
    if ((ttl_ms > 0 ? table_add(proc->host.table, key, SPAN(""), ttl_ms, time, &written)
                    : table_delete(proc->host.table, key, keep_ms, time, &written)) != TABLE_STORED)
        return;
    replicator_write(proc->core, &written, 0, time.now_ms);
    node_wake(node);
    note_write(proc, &written);
}

/* A zero version if the node lacks it. */
static known read_key(const sim_node *node, size_t key) {
    key_name name = name_key(key);
    record held;
    if (!table_read(node->running->host.table, span_of_key(&name), node_time(node).now_ms, &held,
                    NULL))
        return (known){0};
    return (known){held.version, 0, held.ttl_ms == 0};
}

void checker_look_up(sim_node *node, size_t key, tier_ticket ticket) {
    key_name name = name_key(key);
    if (read_key(node, key).version.clock != 0)
        return;
    notes_of(node->running)->has_looked_up[key] = true;
    replicator_look_up(node->running->core, span_of_key(&name), ticket, node_time(node).now_ms);
    node_wake(node);
}

/* The end. */

/* A partial copy may lack state, and its sessions are a cache of which nothing is promised. */
static bool must_agree(const sim_node *node, size_t key, known held) {
    if (!may_lack(node->running, key))
        return true;
    return class_of_key(key) == RECORD_STATE && held.version.clock != 0;
}

static bool all_agree(const world *farm, fault *why) {
    static const char *const class_names[] = {"a session", "a revocation", "state"};
    if (!world_is_formed(farm))
        return fault_set(why, "not all are ready and see each other alive");
    for (const sim_node *node = farm->nodes; node < farm->nodes + farm->node_count; node++)
        if (communicator_doubts_time(replicator_communicator(node->running->core)))
            return fault_set(why, "%s still doubts its clock", node->running->name);
    for (size_t key = 0; key < WATCHED_KEYS; key++) {
        const sim_node *first = NULL;
        record_version agreed = {0};
        for (const sim_node *node = farm->nodes; node < farm->nodes + farm->node_count; node++) {
            known held = read_key(node, key);
            if (!must_agree(node, key, held))
                continue;
            if (first && !(covers(held.version, agreed) && covers(agreed, held.version)))
                return fault_set(why, "%s and %s%s differ on key %zu, %s", first->running->name,
                                 node->running->name,
                                 may_lack(node->running, key) ? " (partial)" : "", key,
                                 class_names[class_of_key(key)]);
            first = node;
            agreed = held.version;
        }
    }
    return true;
}

/* The first node is never partial. */
static void check_survivors(checker *checks) {
    const world *farm = checks->farm;
    for (size_t key = 0; key < WATCHED_KEYS; key++) {
        record_version agreed = read_key(&farm->nodes[0], key).version;
        for (size_t i = 0; i < farm->node_count; i++) {
            const process *proc = farm->nodes[i].running;
            if ((!is_partial(proc) && !covers(agreed, notes_of(proc)->vouched[key])) ||
                (disk_of(proc) && !covers(agreed, disk_of(proc)->vouched[key])))
                checker_violate(checks, CHECK_SURVIVAL,
                                "key %zu is lost, though %s acknowledged it", key, proc->name);
        }
    }
}

static void check_look_ups(checker *checks) {
    world *farm = checks->farm;
    for (sim_node *node = farm->nodes; node < farm->nodes + farm->node_count; node++) {
        size_t key = world_random(farm, 0, WATCHED_KEYS - 1);
        if (read_key(node, key).version.clock != 0 || !is_partial(node->running))
            continue;
        checker_look_up(node, key, UINT64_MAX);
        world_run_for(farm, 50 * MS);
        if (!covers(notes_of(node->running)->latest[key].version,
                    read_key(&farm->nodes[0], key).version))
            checker_violate(checks, CHECK_CONVERGENCE, "%s cannot fetch key %zu",
                            node->running->name, key);
    }
}

void checker_conclude(checker *checks) {
    world *farm = checks->farm;
    uint64_t limit_us = farm->now_us + HEALING_LIMIT_US;
    fault *why = &checks->result.last_to_heal;
    for (sim_node *node = farm->nodes; node < farm->nodes + farm->node_count; node++)
        node_wake(node); /* so that each notices a clock that has just been corrected */
    world_run_for(farm, MS);
    for (uint64_t step_us = 100 * MS; !all_agree(farm, why); step_us += step_us / 8) {
        if (farm->now_us >= limit_us || checks->result.failed != CHECK_NONE) {
            checker_violate(checks, CHECK_CONVERGENCE, "%s", why->text);
            return;
        }
        world_run_for(farm, step_us);
    }
    check_survivors(checks);
    check_look_ups(checks);
}

promises *checker_promises(const checker *checks) {
    return checks->made;
}

const check_result *checker_result(const checker *checks) {
    return &checks->result;
}

checker *checker_create(world *farm, bool has_disks, check sabotaged) {
    checker *checks = NEW(checker);
    checks->farm = farm;
    checks->sabotaged = sabotaged;
    checks->disks = has_disks ? memory_zeroed(farm->node_count, sizeof(disk)) : NULL;
    for (size_t i = 0; i < sizeof checks->value; i++)
        checks->value[i] = (char)(i % 251);
    farm->context = checks;
    farm->watch = (watcher){.started = on_started,
                            .ran = on_ran,
                            .answered = on_answered,
                            .confirmed = on_confirmed,
                            .reported = on_reported,
                            .sent = on_sent,
                            .merged = on_merged,
                            .delivered = on_delivered,
                            .missed = on_missed,
                            .forgot = on_forgot};
    farm->refuses_streams = sabotaged == CHECK_CONVERGENCE;
    static const unsigned safeguards[CHECK_COUNT] = {[CHECK_ORDER] = SAFEGUARD_ORDER,
                                                     [CHECK_BOUNDS] = SAFEGUARD_HISTORY_BOUND,
                                                     [CHECK_NONCE] = SAFEGUARD_HEDGED_NONCES,
                                                     [CHECK_EXPIRY] = SAFEGUARD_LOST_TIME,
                                                     [CHECK_RESENDS] = SAFEGUARD_ROUND_TRIP};
    farm->safeguards_off = safeguards[sabotaged];
    farm->spreads_clocks = sabotaged == CHECK_RECENCY;
    farm->drops_tombstones = sabotaged == CHECK_RETURN;
    checks->made = promises_create(farm, checks, farm->declares_repositories, sabotaged);
    farm->declares_repositories &= sabotaged != CHECK_ABSENCE;
    return checks;
}

void checker_destroy(checker *checks) {
    for (size_t i = 0; i < checks->farm->processes.count; i++) {
        notes *own = notes_of(checks->farm->processes.items[i]);
        free(own->writes.items);
        free(own);
    }
    promises_destroy(checks->made);
    decoder_free(&checks->scratch);
    free(checks->tickets.items);
    free(checks->disks);
    free(checks);
}
