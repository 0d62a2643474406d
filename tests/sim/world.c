#include "tests/sim/world.h"

#include "base/core/memory.h"
#include "tests/sim/network.h"

#include <stdio.h>

enum { FARM_PORT = 7400, TURN_US = 5 };

#define NEVER UINT64_MAX
#define FIRST_WALL_MS ((uint64_t)1700000000000)

typedef struct event {
    uint64_t at_us, order;
    world_action *action;
    void *subject;
    uint64_t detail;
} event;

/* Events. */

static bool is_before(const event *a, const event *b) {
    return a->at_us != b->at_us ? a->at_us < b->at_us : a->order < b->order;
}

void world_schedule(world *farm, uint64_t delay_us, world_action *action, void *subject,
                    uint64_t detail) {
    if (farm->events.count == farm->event_capacity) {
        farm->event_capacity = 2 * farm->event_capacity + 64;
        farm->events.items = memory_resize(farm->events.items, farm->event_capacity, sizeof(event));
    }
    event made = {farm->now_us + delay_us, farm->events_made++, action, subject, detail};
    event *heap = farm->events.items;
    size_t place = farm->events.count++;
    for (; place > 0 && is_before(&made, &heap[(place - 1) / 2]); place = (place - 1) / 2)
        heap[place] = heap[(place - 1) / 2];
    heap[place] = made;
}

static event take_first(world *farm) {
    event *heap = farm->events.items, first = heap[0], last = heap[--farm->events.count];
    size_t place = 0;
    for (size_t child; (child = 2 * place + 1) < farm->events.count; place = child) {
        child += child + 1 < farm->events.count && is_before(&heap[child + 1], &heap[child]);
        if (!is_before(&heap[child], &last))
            break;
        heap[place] = heap[child];
    }
    heap[place] = last;
    return first;
}

void world_run_for(world *farm, uint64_t duration_us) {
    uint64_t end_us = farm->now_us + duration_us;
    while (farm->events.count > 0 && farm->events.items[0].at_us <= end_us) {
        event next = take_first(farm);
        farm->now_us = next.at_us;
        next.action(farm, next.subject, next.detail);
    }
    farm->now_us = end_us;
}

uint64_t world_random(world *farm, uint64_t least, uint64_t most) {
    return least + random_below(&farm->random, most - least + 1);
}

/* Running a node. */

table_time node_time(const sim_node *node) {
    uint64_t now_ms = node->farm->now_us / MS;
    uint64_t steady_ms = (node->is_suspended ? node->suspended_us / MS : now_ms) - node->lost_ms;
    return (table_time){steady_ms + 1 + 7919 * node->index,
                        FIRST_WALL_MS + now_ms + (uint64_t)node->wall_skew_ms};
}

void node_set_clock(sim_node *node, int64_t skew_ms) {
    if (skew_ms != node->wall_skew_ms)
        node->clock_set_us = node->farm->now_us;
    node->wall_skew_ms = skew_ms;
}

bool node_clock_is_right(const sim_node *node) {
    return node->wall_skew_ms == 0 &&
           (node->clock_set_us == 0 || node->farm->now_us > node->clock_set_us + 2 * SECOND);
}

static world_action take_turn;

static void wake_at(sim_node *node, uint64_t at_us) {
    at_us = MAX(at_us, MAX(node->busy_until_us, node->farm->now_us));
    if (at_us < node->wake_us) {
        node->wake_us = at_us;
        world_schedule(node->farm, at_us - node->farm->now_us, take_turn, node, 0);
    }
}

void node_wake(sim_node *node) {
    wake_at(node, 0);
}

static void take_turn(world *farm, void *subject, uint64_t unused) {
    (void)unused;
    sim_node *node = subject;
    if (node->wake_us != farm->now_us)
        return;
    node->wake_us = NEVER;
    if (!node->running || node->is_paused)
        return;
    size_t received = network_deliver(node);
    uint64_t now_ms = node_time(node).now_ms;
    uint64_t deadline_ms = replicator_run(node->running->core, now_ms);
    uint64_t wait_ms = MAX(deadline_ms, now_ms) - now_ms;
    network_stir(node);
    if (farm->watch.ran)
        farm->watch.ran(node->running);
    /* The cost varies, or the nodes would run in step. */
    uint64_t cost_us = received * farm->receive_cost_us * world_random(farm, 50, 150) / 100;
    node->busy_until_us = farm->now_us + MAX(cost_us, TURN_US);
    wake_at(node, node->queue_count > 0 ? 0 : (farm->now_us / MS + wait_ms) * MS);
}

void node_suspend(sim_node *node, bool wall_stands_still) {
    node_set_paused(node, true);
    node->is_suspended = true;
    node->wall_stands_still = wall_stands_still;
    node->suspended_us = node->farm->now_us;
}

void node_set_paused(sim_node *node, bool is_paused) {
    if (node->is_suspended && !is_paused) {
        uint64_t lost_ms = node->farm->now_us / MS - node->suspended_us / MS;
        node->is_suspended = false;
        node->lost_ms += lost_ms;
        if (node->wall_stands_still)
            node_set_clock(node, node->wall_skew_ms - (int64_t)lost_ms);
    }
    node->is_paused = is_paused;
    node_wake(node);
}

bool node_write(sim_node *node, span key, span value, uint64_t ttl_ms, tier_ticket ticket,
                record *written) {
    record_table *table = node->running->host.table;
    table_time time = node_time(node);
    if (node->farm->spreads_clocks)
        time.wall_ms = MAX(time.wall_ms, node->running->latest_clock >> RECORD_CLOCK_COUNTER_BITS);
    if ((ttl_ms > 0 ? table_add(table, key, value, ttl_ms, time, written)
                    : table_delete(table, key, SIM_FOREVER_MS, time, written)) != TABLE_STORED)
        return false;
    replicator_write(node->running->core, written, ticket, time.now_ms);
    node_wake(node);
    return true;
}

/* What a process tells its host, and so the watcher. */

static const watcher *watcher_of(const process *proc) {
    return &proc->node->farm->watch;
}

static void on_answer(tier_host *host, tier_ticket ticket, tier_answer answer) {
    process *proc = CONTAINER_OF(host, process, host);
    if (watcher_of(proc)->answered)
        watcher_of(proc)->answered(proc, ticket, answer);
}

static void on_confirm(tier_host *host, tier_ticket ticket, uint64_t member_id) {
    process *proc = CONTAINER_OF(host, process, host);
    if (watcher_of(proc)->confirmed)
        watcher_of(proc)->confirmed(proc, ticket, member_id);
}

static void on_report_member(tier_host *host, tier_ticket ticket, const farm_member *who) {
    process *proc = CONTAINER_OF(host, process, host);
    if (watcher_of(proc)->reported)
        watcher_of(proc)->reported(proc, ticket, who);
}

static bool is_in_force(tier_host *host, span key, record_version version) {
    record held;
    uint64_t now_ms = node_time(CONTAINER_OF(host, process, host)->node).now_ms;
    return table_read(host->table, key, now_ms, &held, NULL) &&
           !record_version_is_later(version, held.version) && host->saved_mark == host->merged_mark;
}

static void on_changed(tier_host *host) {
    const process *proc = CONTAINER_OF(host, process, host);
    table_set_state_evictable(host->table, replicator_status(proc->core).holds_state ||
                                               proc->node->farm->uses_redis);
    table_set_keeps_tombstones(host->table, !replicator_status(proc->core).knows_past &&
                                                !proc->node->farm->drops_tombstones);
}

static void on_broadcast(tier_host *host, const farm_broadcast *message) {
    process *proc = CONTAINER_OF(host, process, host);
    if (watcher_of(proc)->heard)
        watcher_of(proc)->heard(proc, message);
}

static void on_merged(void *context, const record *item) {
    process *proc = context;
    proc->latest_clock = MAX(proc->latest_clock, item->version.clock);
    if (watcher_of(context)->merged)
        watcher_of(context)->merged(context, item);
}

static delivery on_message(void *context, member *from, span message, uint64_t age_ms) {
    (void)age_ms;
    if (watcher_of(context)->delivered)
        watcher_of(context)->delivered(context, from, message);
    return (delivery){0};
}

static void on_missed(void *context, member *from) {
    if (watcher_of(context)->missed)
        watcher_of(context)->missed(context, from);
}

static void on_forgotten(void *context, member *who) {
    if (watcher_of(context)->forgot)
        watcher_of(context)->forgot(context, who);
}

/* Starting and stopping. */

static address address_of(bool ipv6, size_t place) {
    uint8_t v4[4] = {192, 0, 2, (uint8_t)place}, v6[16] = {0x20, 0x01, 0x0d, 0xb8, [15] = v4[3]};
    return address_from_bytes(ipv6 ? span_make(v6, 16) : span_make(v4, 4), FARM_PORT);
}

static bool is_ipv6(const sim_node *node) {
    return node->at.any.sa_family == AF_INET6;
}

void node_move(sim_node *node, size_t place) {
    if (node->farm->holders[node->place] == node)
        node->farm->holders[node->place] = NULL;
    node->farm->holders[place] = node;
    node->place = place;
    node->at = address_of(is_ipv6(node), place);
}

static process *add_process(sim_node *node) {
    world *farm = node->farm;
    process *proc = NEW(process);
    farm->processes.items =
        memory_resize(farm->processes.items, farm->processes.count + 1, sizeof proc);
    farm->processes.items[farm->processes.count++] = proc;
    proc->node = node;
    proc->writer = (uint32_t)farm->processes.count;
    snprintf(proc->name, sizeof proc->name, "node-%zu", node->name_number);
    proc->host = (tier_host){
        .table = table_create(node->budget_bytes, proc->writer, random_next(&farm->random)),
        .name = proc->name,
        .role = node->is_repository ? FARM_REPOSITORY : FARM_PROXY,
        .answer = on_answer,
        .confirm = on_confirm,
        .report_member = on_report_member,
        .is_in_force = is_in_force,
        .take_broadcast = on_broadcast,
        .changed = on_changed,
    };
    table_observe_merges(proc->host.table, on_merged, proc);
    return proc;
}

void node_start(sim_node *node) {
    world *farm = node->farm;
    node_set_paused(node, false);
    process *proc = node->running = add_process(node);
    communicator_settings settings = {
        .name = proc->name,
        .is_repository = node->is_repository,
        .expects_repository = farm->declares_repositories,
        .advertised = node->at,
        .group = network_group(farm),
        .keys = &node->keys,
        .ports = network_ports(node),
        .listener = {.message = on_message,
                     .missed = on_missed,
                     .forgotten = on_forgotten,
                     .context = proc},
        .safeguards_off = farm->safeguards_off,
    };
    proc->core = replicator_create(&proc->host, &settings);

    address seeds[COUNT_OF(node->seeds)];
    for (size_t i = 0; i < node->seed_count; i++)
        seeds[i] = address_of(is_ipv6(node), node->seeds[i]);
    communicator_set_seeds(replicator_communicator(proc->core), seeds, node->seed_count,
                           SEEDS_COMPLETE);
    if (farm->watch.started)
        farm->watch.started(proc);
    node_wake(node);
}

void node_stop(sim_node *node, bool is_orderly) {
    process *proc = node->running;
    uint64_t now_ms = node_time(node).now_ms;
    replicator_stop(proc->core, now_ms);
    node->farm->has_had_farewell |= is_orderly;
    if (is_orderly)
        communicator_leave(replicator_communicator(proc->core), now_ms);
    network_unplug(node, is_orderly || random_chance(&node->farm->random, 0.5));
    replicator_destroy(proc->core);
    table_destroy(proc->host.table);
    proc->core = NULL;
    node->running = NULL;
    node->is_paused = false;
}

/* The world. */

farm_key world_make_key(world *farm) {
    farm_key key;
    uint8_t secret[FARM_KEY_SIZE];
    for (size_t i = 0; i < sizeof secret; i++)
        secret[i] = (uint8_t)random_next(&farm->random);
    farm_key_from_secret(&key, secret);
    return key;
}

sim_node *world_find_node(const world *farm, const address *at) {
    span host = address_host_bytes(at);
    return world_node_at(farm, (uint8_t)host.data[host.size - 1]);
}

sim_node *world_node_at(const world *farm, size_t place) {
    return farm->holders[place];
}

world *world_create(uint64_t seed, size_t node_count, size_t repository_count, bool ipv6) {
    ASSERT(node_count <= NODES_MAX);
    world *farm = NEW(world);
    farm->random.state = seed;
    farm->queue_capacity = 1024;
    farm->receive_cost_us = 5;
    farm->conditions.delay_us = 100;
    farm->cut = memory_zeroed(node_count, sizeof *farm->cut);
    farm->node_count = farm->place_count = node_count;
    list_init(&farm->pipes);
    farm_key key = world_make_key(farm);
    for (size_t i = 0; i < node_count; i++) {
        farm->holders[i] = &farm->nodes[i];
        farm->nodes[i] = (sim_node){
            .farm = farm,
            .index = i,
            .place = i,
            .name_number = i,
            .at = address_of(ipv6, i),
            .is_repository = i < repository_count,
            .budget_bytes = GIB,
            .keys = {{key}, 1},
            .seed_count = 1,
            .wake_us = NEVER,
        };
    }
    return farm;
}

void world_destroy(world *farm) {
    farm->watch = (watcher){0};
    for (size_t i = 0; i < farm->node_count; i++)
        if (farm->nodes[i].running)
            node_stop(&farm->nodes[i], false);
    for (size_t i = 0; i < farm->events.count; i++)
        network_abandon(farm->events.items[i].action, farm->events.items[i].subject);
    network_free(farm);
    for (size_t i = 0; i < farm->processes.count; i++)
        free(farm->processes.items[i]);
    free(farm->processes.items);
    free(farm->events.items);
    free(farm->cut);
    free(farm);
}

bool world_is_formed(const world *farm) {
    for (size_t i = 0; i < farm->node_count; i++) {
        const process *proc = farm->nodes[i].running;
        if (!proc || !replicator_status(proc->core).ready)
            return false;
        member_list members = communicator_members(replicator_communicator(proc->core));
        size_t alive = 0;
        for (size_t j = 0; j < members.count; j++) {
            const member *who = members.items[j];
            const sim_node *holder = world_find_node(farm, &who->at);
            if (holder && (who->state != MEMBER_ALIVE || !who->notice.ready || !holder->running ||
                           who->id != holder->running->host.id))
                return false;
            alive += holder != NULL;
        }
        if (alive != farm->node_count - 1)
            return false;
    }
    return true;
}

bool world_run_until_formed(world *farm, uint64_t limit_us) {
    for (uint64_t end_us = farm->now_us + limit_us;
         farm->now_us < end_us && !world_is_formed(farm);)
        world_run_for(farm, 50 * MS);
    return world_is_formed(farm);
}
