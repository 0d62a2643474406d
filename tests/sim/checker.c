#include "tests/sim/checker.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "communicator/decoder.h"
#include "communicator/inbox.h"
#include "dcache/replication/wire_record.h"

#include <inttypes.h>

#define STREAM_QUEUE_MAX (2 * MIB)
#define HEALING_LIMIT_US (240 * SECOND)

const char *const check_names[CHECK_COUNT] = {"none",     "order",       "survival",
                                              "deletion", "convergence", "bounds"};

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
    ARRAY_OF(uint64_t) clocks;            /* of its own writes */
    bool has_overflowed;                  /* its send queue may have refused some */
    uint64_t peers_only_us;               /* when it last knew of no repository */
    reading readings[2 * NODES_MAX];
    size_t reading_count, runs;
    bool is_saving;
} notes;

typedef struct disk {
    known saved[WATCHED_KEYS];
    record_version vouched[WATCHED_KEYS];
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

#define VIOLATE(checks, which, ...)                                                                \
    do {                                                                                           \
        if ((checks)->result.failed == CHECK_NONE) {                                               \
            (checks)->result.failed = (which);                                                     \
            fault_set(&(checks)->result.why, __VA_ARGS__);                                         \
            fault_prefix(&(checks)->result.why, "at %" PRIu64 " ms", (checks)->farm->now_us / MS); \
        }                                                                                          \
    } while (0)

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

typedef struct key_name {
    char bytes[2];
} key_name;

static key_name name_key(size_t key) {
    static const char tables[] = {TABLE_SESSIONS, TABLE_REVOCATIONS, TABLE_FIRST_STATE};
    return (key_name){{tables[key % COUNT_OF(tables)], (char)key}};
}

static span span_of_key(const key_name *name) {
    return span_make(name->bytes, sizeof name->bytes);
}

static record_class class_of_key(size_t key) {
    key_name name = name_key(key);
    return record_class_of(span_of_key(&name));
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
    (void)farm, (void)unused;
    process *proc = subject;
    if (!proc->core)
        return;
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
        VIOLATE(checks, CHECK_CONVERGENCE, "%s stored a damaged value for key %zu", proc->name,
                key);
    bool may_have_evicted = may_lack(proc, key) && (class_of_key(key) == RECORD_SESSION ||
                                                    notes_of(proc)->has_looked_up[key]);
    if (covers(item->version, latest->version))
        *latest = (known){item->version, item->value.size, item->ttl_ms == 0};
    else if (latest->is_deleted && item->ttl_ms > 0 && !may_have_evicted)
        VIOLATE(checks, CHECK_DELETION, "key %zu came back on %s", key, proc->name);

    if (disk_of(proc) && class_of_key(key) != RECORD_SESSION)
        begin_saving(proc);
    if (checks->sabotaged == CHECK_DELETION && item->ttl_ms == 0)
        table_forget(proc->host.table, item->key, item->version, node_time(proc->node).now_ms);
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

static void on_delivered(process *proc, const member *from, span packed) {
    checker *checks = checker_of(proc);
    reading *place = reading_of(proc, from);
    const Replica__Batch *batch =
        decoder_unpack(&checks->scratch, &replica__batch__descriptor, packed);
    if (!batch)
        VIOLATE(checks, CHECK_ORDER, "%s got a garbled batch from %s", proc->name, from->name);
    for (size_t i = 0; batch && i < batch->n_records; i++) {
        const notes *writer =
            notes_of(checks->farm->processes.items[batch->records[i]->writer - 1]);
        uint64_t clock = batch->records[i]->clock;
        while ((place->may_skip || writer->has_overflowed) && place->next < writer->clocks.count &&
               writer->clocks.items[place->next] < clock)
            place->next++;
        if (place->next == writer->clocks.count || writer->clocks.items[place->next++] != clock)
            VIOLATE(checks, CHECK_ORDER, "%s got a write of %s out of turn", proc->name,
                    from->name);
        place->may_skip = false;
    }
}

/* Acknowledgements. */

static bool vouch(process *keeper, const process *writer, const ticketed *write) {
    disk *drive = disk_of(keeper);
    bool needs_disk = drive && keeper != writer && class_of_key(write->key) != RECORD_SESSION;
    const known *held = needs_disk ? drive->saved : notes_of(keeper)->latest;
    if (!covers(held[write->key].version, write->version))
        return false;
    raise_version(&(needs_disk ? drive->vouched : notes_of(keeper)->vouched)[write->key],
                  write->version);
    return true;
}

static void on_answered(process *proc, tier_ticket ticket, tier_answer answer) {
    checker *checks = checker_of(proc);
    if (ticket > checks->tickets.count || answer != TIER_DONE)
        return;
    const ticketed *write = &checks->tickets.items[ticket - 1];
    bool peers_count = notes_of(proc)->peers_only_us >= write->written_us;
    bool is_kept = communicator_is_whole_farm(replicator_communicator(proc->core));
    for (size_t i = 0; i < checks->farm->processes.count; i++) {
        process *keeper = checks->farm->processes.items[i];
        if (keeper->node->is_repository || (peers_count && keeper != proc))
            is_kept |= vouch(keeper, proc, write);
    }
    if (!is_kept)
        VIOLATE(checks, CHECK_SURVIVAL, "%s was told that key %zu is safe, but nobody keeps it",
                proc->name, write->key);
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
        VIOLATE(checks, CHECK_BOUNDS,
                "%s keeps %zu datagrams and holds %zu; a stream queued %zu bytes", proc->name,
                usage.history, usage.held, checks->farm->largest_stream_queue);
}

/* The workload. */

static void note_write(process *proc, const record *written) {
    communicator *net = replicator_communicator(proc->core);
    APPEND(notes_of(proc)->clocks, written->version.clock);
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

/* A zero version if the node lacks it. */
static known read_key(const sim_node *node, size_t key) {
    key_name name = name_key(key);
    record held;
    if (!table_read(node->running->host.table, span_of_key(&name), node_time(node).now_ms, &held,
                    NULL))
        return (known){0};
    return (known){held.version, 0, held.ttl_ms == 0};
}

void checker_look_up(sim_node *node, size_t key) {
    key_name name = name_key(key);
    if (read_key(node, key).version.clock != 0)
        return;
    notes_of(node->running)->has_looked_up[key] = true;
    replicator_look_up(node->running->core, span_of_key(&name), UINT64_MAX, node_time(node).now_ms);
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
                VIOLATE(checks, CHECK_SURVIVAL, "key %zu is lost, though %s acknowledged it", key,
                        proc->name);
        }
    }
}

static void check_look_ups(checker *checks) {
    world *farm = checks->farm;
    for (sim_node *node = farm->nodes; node < farm->nodes + farm->node_count; node++) {
        size_t key = world_random(farm, 0, WATCHED_KEYS - 1);
        if (read_key(node, key).version.clock != 0 || !is_partial(node->running))
            continue;
        checker_look_up(node, key);
        world_run_for(farm, 50 * MS);
        if (!covers(notes_of(node->running)->latest[key].version,
                    read_key(&farm->nodes[0], key).version))
            VIOLATE(checks, CHECK_CONVERGENCE, "%s cannot fetch key %zu", node->running->name, key);
    }
}

void checker_conclude(checker *checks) {
    world *farm = checks->farm;
    uint64_t limit_us = farm->now_us + HEALING_LIMIT_US;
    fault *why = &checks->result.last_to_heal;
    for (uint64_t step_us = 100 * MS; !all_agree(farm, why); step_us += step_us / 8) {
        if (farm->now_us >= limit_us || checks->result.failed != CHECK_NONE) {
            VIOLATE(checks, CHECK_CONVERGENCE, "%s", why->text);
            return;
        }
        world_run_for(farm, step_us);
    }
    check_survivors(checks);
    check_look_ups(checks);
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
                            .merged = on_stored,
                            .delivered = on_delivered,
                            .missed = on_missed};
    farm->refuses_streams = sabotaged == CHECK_CONVERGENCE;
    farm->safeguards_off = (sabotaged == CHECK_ORDER ? SAFEGUARD_ORDER : 0U) |
                           (sabotaged == CHECK_BOUNDS ? SAFEGUARD_HISTORY_BOUND : 0U);
    return checks;
}

void checker_destroy(checker *checks) {
    for (size_t i = 0; i < checks->farm->processes.count; i++) {
        notes *own = notes_of(checks->farm->processes.items[i]);
        free(own->clocks.items);
        free(own);
    }
    decoder_free(&checks->scratch);
    free(checks->tickets.items);
    free(checks->disks);
    free(checks);
}
