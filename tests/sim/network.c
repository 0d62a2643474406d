#include "tests/sim/network.h"

#include "base/core/memory.h"

#include <errno.h>

enum { BATCH_MAX = 64, GROUP_PORT = 7401 };

#define RETRANSMIT_US (100 * MS)

/* Shared by all its copies. */
struct packet {
    size_t holders, size;
    const sim_node *sender;
    address from;
    char bytes[];
};

struct queued {
    packet *datagram;
    uint64_t came_us;
};

/* A TCP connection. What is in flight stays in the sender's stream until it is moved. */
typedef struct tcp_pipe {
    list link;
    sim_node *nodes[2]; /* the caller's first */
    stream *ends[2];
    bool is_answered, is_scheduled, is_silent;
} tcp_pipe;

address network_group(const world *farm) {
    address group = {0};
    if (farm->multicast) {
        bool ipv6 = farm->nodes[0].at.any.sa_family == AF_INET6;
        ASSERT(address_from_host(&group, span_of(ipv6 ? "ff15::1" : "239.255.74.1"), GROUP_PORT));
    }
    return group;
}

static uint64_t delay_us(world *farm) {
    return farm->conditions.delay_us + random_below(&farm->random, farm->conditions.jitter_us + 1);
}

/* Datagrams. */

static void release(packet *datagram) {
    if (--datagram->holders == 0)
        free(datagram);
}

static void arrive(world *farm, void *subject, uint64_t index) {
    sim_node *node = &farm->nodes[index];
    farm->datagrams_arrived++;
    if (!node->running || node->is_suspended || node->queue_count == farm->queue_capacity) {
        farm->datagrams_overflowed += node->running != NULL;
        release(subject);
        return;
    }
    if (!node->queue)
        node->queue = memory_alloc(farm->queue_capacity * sizeof *node->queue);
    size_t place = (node->queue_start + node->queue_count++) % farm->queue_capacity;
    node->queue[place] = (struct queued){subject, farm->now_us};
    node_wake(node);
}

static void carry(world *farm, packet *datagram, const sim_node *to) {
    bool is_local = to == datagram->sender;
    if (!to)
        return;
    if (!is_local && (farm->cut[datagram->sender->index][to->index] ||
                      random_chance(&farm->random, farm->conditions.loss)))
        return;
    do {
        datagram->holders++;
        world_schedule(farm, is_local ? 0 : delay_us(farm), arrive, datagram, to->index);
    } while (!is_local && random_chance(&farm->random, farm->conditions.duplication));
}

static void port_send(void *context, const address *to, span bytes) {
    sim_node *sender = context;
    world *farm = sender->farm;
    ASSERT(bytes.size <= DATAGRAM_SIZE_MAX);
    packet *datagram = memory_alloc(sizeof *datagram + bytes.size);
    *datagram = (packet){1, bytes.size, sender, sender->at};
    memcpy(datagram->bytes, bytes.data, bytes.size);
    farm->datagrams_sent++;
    if (farm->watch.sent)
        farm->watch.sent(sender, bytes);
    if (!address_is_multicast(to))
        carry(farm, datagram, world_find_node(farm, to));
    else
        for (size_t i = 0; i < farm->node_count; i++)
            if (!farm->nodes[i].drops_multicast)
                carry(farm, datagram, &farm->nodes[i]);
    release(datagram);
}

static struct queued dequeue(sim_node *node) {
    struct queued first = node->queue[node->queue_start];
    node->queue_start = (node->queue_start + 1) % node->farm->queue_capacity;
    node->queue_count--;
    return first;
}

size_t network_deliver(sim_node *node) {
    size_t count = MIN(node->queue_count, BATCH_MAX);
    for (size_t i = 0; i < count; i++) {
        struct queued next = dequeue(node);
        arrival came = {&next.datagram->from, span_make(next.datagram->bytes, next.datagram->size),
                        (node->farm->now_us - next.came_us) / MS};
        replicator_receive(node->running->core, &came, node_time(node).now_ms);
        release(next.datagram);
    }
    return count;
}

/* Streams. */

static world_action pump;

static void schedule_pump(world *farm, tcp_pipe *pipe, uint64_t after_us) {
    if (!pipe->is_scheduled)
        world_schedule(farm, after_us, pump, pipe, 0);
    pipe->is_scheduled = true;
}

static void end_with(tcp_pipe *pipe, size_t side, int error) {
    if (pipe->ends[side]) {
        stream_end(pipe->ends[side], error);
        node_wake(pipe->nodes[side]);
    }
}

static void move_bytes(tcp_pipe *pipe, size_t from) {
    buffer *out = stream_output(pipe->ends[from]), *in = stream_input(pipe->ends[!from]);
    if (buffer_size(out) == 0 || !in)
        return;
    /* Frames arrive cut anywhere. */
    size_t size = world_random(pipe->nodes[0]->farm, 1, 4 * buffer_size(out));
    span moved = span_first(buffer_span(out), size);
    buffer_append(in, moved);
    buffer_consume(out, moved.size);
    pipe->nodes[0]->farm->stream_bytes += moved.size;
    node_wake(pipe->nodes[0]);
    node_wake(pipe->nodes[1]);
}

static void answer_call(world *farm, tcp_pipe *pipe) {
    sim_node *callee = pipe->nodes[1];
    pipe->is_answered = true;
    if (callee->running && !farm->refuses_streams) {
        pipe->ends[1] =
            replicator_accept(callee->running->core, &pipe->nodes[0]->at, node_time(callee).now_ms);
        node_wake(callee);
    }
}

static void pump(world *farm, void *subject, uint64_t unused) {
    (void)unused;
    tcp_pipe *pipe = subject;
    size_t a = pipe->nodes[0]->index, b = pipe->nodes[1]->index;
    pipe->is_scheduled = false;
    if (!pipe->ends[0] && !pipe->ends[1]) {
        list_remove(&pipe->link);
        free(pipe);
        return;
    }
    if (pipe->is_silent)
        return;
    if (farm->cut[a][b] || farm->cut[b][a] || (!pipe->is_answered && pipe->nodes[1]->is_paused)) {
        schedule_pump(farm, pipe, RETRANSMIT_US);
        return;
    }
    if (!pipe->is_answered)
        answer_call(farm, pipe);
    for (size_t side = 0; side < 2; side++)
        if (pipe->ends[0] && pipe->ends[1])
            move_bytes(pipe, side);
        else
            end_with(pipe, side, ECONNRESET);
}

static void port_connect(void *context, stream *wire, const address *to) {
    sim_node *caller = context;
    tcp_pipe *pipe = NEW(tcp_pipe);
    sim_node *callee = world_find_node(caller->farm, to);
    *pipe = (tcp_pipe){
        .nodes = {caller, callee ? callee : caller}, .ends = {wire}, .is_silent = !callee};
    list_push_back(&caller->farm->pipes, &pipe->link);
}

static void drop_end(world *farm, tcp_pipe *pipe, size_t side) {
    stream_destroy(pipe->ends[side]);
    pipe->ends[side] = NULL;
    schedule_pump(farm, pipe, delay_us(farm));
}

void network_stir(sim_node *node) {
    world *farm = node->farm;
    LIST_EACH (link, &farm->pipes) {
        tcp_pipe *pipe = CONTAINER_OF(link, tcp_pipe, link);
        size_t side = pipe->nodes[0] != node;
        if (pipe->nodes[side] != node || !pipe->ends[side])
            continue;
        size_t waiting = buffer_size(stream_output(pipe->ends[side]));
        farm->largest_stream_queue = MAX(farm->largest_stream_queue, waiting);
        if (stream_is_closed(pipe->ends[side]))
            drop_end(farm, pipe, side);
        else if (waiting > 0 ||
                 (pipe->ends[!side] && buffer_size(stream_output(pipe->ends[!side]))))
            schedule_pump(farm, pipe, delay_us(farm));
    }
}

void network_unplug(sim_node *node, bool resets) {
    while (node->queue_count > 0)
        release(dequeue(node).datagram);
    LIST_EACH (link, &node->farm->pipes) {
        tcp_pipe *pipe = CONTAINER_OF(link, tcp_pipe, link);
        for (size_t side = 0; side < 2; side++)
            if (pipe->nodes[side] == node && pipe->ends[side]) {
                pipe->is_silent = !resets;
                drop_end(node->farm, pipe, side);
            }
    }
}

static void port_random(void *context, void *bytes, size_t size) {
    for (size_t i = 0; i < size; i++)
        ((uint8_t *)bytes)[i] = (uint8_t)random_next(&((sim_node *)context)->farm->random);
}

static clock_reading port_read_clocks(void *context) {
    table_time now = node_time(context);
    return (clock_reading){now.now_ms, now.wall_ms};
}

communicator_ports network_ports(sim_node *node) {
    return (communicator_ports){port_send, port_connect, port_random, port_read_clocks, node};
}

void network_abandon(world_action *action, void *subject) {
    if (action == arrive)
        release(subject);
}

void network_free(world *farm) {
    LIST_EACH (link, &farm->pipes) {
        free(CONTAINER_OF(link, tcp_pipe, link));
    }
    for (size_t i = 0; i < farm->node_count; i++)
        free(farm->nodes[i].queue);
}
