#include "tests/sim/figures.h"

#include "base/core/cursor.h"
#include "tests/sim/world.h"

#include <stdio.h>

enum { SESSION_SIZE = 150 };

static world *form_farm(world *farm) {
    for (size_t i = 0; i < farm->node_count; i++)
        node_start(&farm->nodes[i]);
    ASSERT(world_run_until_formed(farm, 30 * SECOND));
    world_run_for(farm, 2 * SECOND);
    return farm;
}

static void write_session(sim_node *node, size_t value_size, uint64_t ttl_ms) {
    static const char value[PIECE_SIZE_MAX];
    char key[33] = {TABLE_SESSIONS};
    record written;
    integer_store(key + 1, random_next(&node->farm->random), 8);
    ASSERT(node_write(node, span_make(key, sizeof key), span_make(value, value_size), ttl_ms, 0,
                      &written));
}

/* Costs. */

/* A second of writes from all proxies, less a second of heartbeats alone. */
static double cost_of_write(size_t proxies, size_t repositories, bool multicast, size_t burst) {
    enum { BURSTS = 100 };
    world *farm = world_create(1, proxies + repositories, repositories, false);
    farm->multicast = multicast;
    uint64_t before = form_farm(farm)->datagrams_sent;
    world_run_for(farm, SECOND);
    uint64_t idle = farm->datagrams_sent - before;
    for (size_t i = 0; i < BURSTS; i++) {
        for (size_t j = 0; j < burst; j++)
            write_session(&farm->nodes[repositories + i % proxies], SESSION_SIZE, SIM_FOREVER_MS);
        world_run_for(farm, SECOND / BURSTS);
    }
    double cost = (double)(farm->datagrams_sent - before - 2 * idle) / (double)(BURSTS * burst);
    world_destroy(farm);
    return cost;
}

void figures_print_costs(void) {
    static const size_t sizes[] = {10, 50, 200};
    puts("| Proxies | Point to point | Multicast, all ACK | Two tiers, R = 2 | The same, 5 writes "
         "at once |\n|---|---|---|---|---|");
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        printf("| %zu | %.1f | %.1f | %.1f | %.1f |\n", sizes[i],
               cost_of_write(sizes[i], 0, false, 1), cost_of_write(sizes[i], 0, true, 1),
               cost_of_write(sizes[i], 2, true, 1), cost_of_write(sizes[i], 2, true, 5));
}

/* Goodput. Every write fills a datagram, and every node can take CAPACITY of them a second. */

enum { CAPACITY = 20000, QUEUE_CAPACITY = 256, PROXIES = 9, REPOSITORIES = 2, FULL_SIZE = 1000 };

typedef enum control { SELF_CLOCKED, FIXED_RATE, NO_CONTROL, CONTROL_COUNT } control;

typedef uint64_t delivery_counts[PROXIES + REPOSITORIES][PROXIES + REPOSITORIES]; /* [from][to] */

static void count_delivery(process *proc, const member *from, span batch) {
    (void)batch;
    world *farm = proc->node->farm;
    (*(delivery_counts *)
          farm->context)[world_find_node(farm, &from->at)->index][proc->node->index]++;
}

/* A write counts once the last node has it. */
static uint64_t count_everywhere(delivery_counts delivered) {
    uint64_t total = 0;
    for (size_t from = 0; from < PROXIES + REPOSITORIES; from++) {
        uint64_t least = UINT64_MAX;
        for (size_t to = 0; to < PROXIES + REPOSITORIES; to++)
            least = to == from ? least : MIN(least, delivered[from][to]);
        total += least;
    }
    return total;
}

/* The fixed rate is half the capacity, which suits two senders. With no control a sender sends
 * twice the capacity. A self-clocked one always has writes waiting. */
static void offer_writes(world *farm, void *subject, uint64_t kind) {
    enum { SPARE_WRITES = 64 };
    sim_node *node = subject;
    communicator *net = replicator_communicator(node->running->core);
    size_t count = kind == SELF_CLOCKED ? (communicator_is_backlogged(net) ? 0 : SPARE_WRITES) : 1;
    while (count-- > 0)
        write_session(node, FULL_SIZE, 100);
    uint64_t gap_us = SECOND / (kind == FIXED_RATE ? CAPACITY / 2 : CAPACITY * 2);
    world_schedule(farm, world_random(farm, 0, 2 * gap_us), offer_writes, node, kind);
}

static void print_goodput(size_t senders, control kind) {
    delivery_counts delivered = {0};
    world *farm = world_create(1, COUNT_OF(delivered), REPOSITORIES, false);
    farm->multicast = true;
    farm->queue_capacity = QUEUE_CAPACITY;
    farm->receive_cost_us = SECOND / CAPACITY;
    farm->conditions.jitter_us = 20;
    farm->safeguards_off = kind == SELF_CLOCKED ? 0 : SAFEGUARD_FLOW_CONTROL;
    farm->context = delivered;
    farm->watch.delivered = count_delivery;
    form_farm(farm)->refuses_streams = true; /* what a sync would bring is not goodput */
    for (size_t i = 0; i < senders; i++)
        world_schedule(farm, 0, offer_writes, &farm->nodes[REPOSITORIES + i], kind);

    world_run_for(farm, SECOND / 2);
    memset(delivered, 0, sizeof delivered);
    farm->datagrams_arrived = farm->datagrams_overflowed = 0;
    world_run_for(farm, SECOND);
    printf(" %.0f%% (%.0f%% dropped) |", 100.0 * (double)count_everywhere(delivered) / CAPACITY,
           100.0 * (double)farm->datagrams_overflowed / (double)farm->datagrams_arrived);
    world_destroy(farm);
}

void figures_print_goodput(void) {
    puts("| Senders | Self-clocked | Fixed rate | No control |\n|---|---|---|---|");
    for (size_t senders = 1; senders < PROXIES; senders *= 2) {
        printf("| %zu |", senders);
        for (control kind = 0; kind < CONTROL_COUNT; kind++)
            print_goodput(senders, kind);
        putchar('\n');
    }
}
