/* Datagrams and sync streams behind the seal. In a simulated farm of a repository and a proxy, the
 * input speaks with the farm key, as either of them or as a stranger. Every step's bytes begin with
 * a digit for the node that is spoken to. No invalid record may get in, and no node may spin. */
#include "communicator/core.h"
#include "tests/fuzz/fence.h"
#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/heap_snapshot.h"
#include "tests/sim/world.h"

#include <openssl/evp.h>

enum { CALLS_MOST = 16, TURNS_MOST = 20000 };

/* A connection between a node and the input. */
typedef struct call {
    sim_node *node;
    stream *theirs, *ours;
} call;

typedef struct scene {
    world *farm;
    call calls[CALLS_MOST];
    size_t call_count, turns;
    void (*connect_in_world)(void *context, stream *link, const address *to);
    refusal_log refusals;
    uint64_t stranger_counter;
} scene;

/* A receiver takes a datagram's hedge as it comes, so zeros will do. OpenSSL's HMAC would take a
 * quarter of the time. */

WRAP(int, EVP_MAC_init, EVP_MAC_CTX *mac, const uint8_t *key, size_t size, const OSSL_PARAM *more) {
    (void)mac, (void)key, (void)size, (void)more;
    return 1;
}

WRAP(int, EVP_MAC_update, EVP_MAC_CTX *mac, const uint8_t *bytes, size_t size) {
    (void)mac, (void)bytes, (void)size;
    return 1;
}

WRAP(int, EVP_MAC_final, EVP_MAC_CTX *mac, uint8_t *out, size_t *size, size_t room) {
    (void)mac;
    memset(out, 0, *size = room);
    return 1;
}

static communicator *net_of(const sim_node *node) {
    return replicator_communicator(node->running->core);
}

static sim_node *take_node(const scene *self, span *bytes) {
    return &self->farm->nodes[fuzz_digit(bytes) % 2];
}

static sim_node *other_than(const sim_node *node) {
    return &node->farm->nodes[!node->index];
}

static void add_call(scene *self, sim_node *node, stream *theirs, bool is_ours) {
    static const uint8_t salt[SEAL_SALT_SIZE];
    stream *ours = stream_create(is_ours, &node->keys, salt, &node->at, &self->refusals);
    self->calls[self->call_count++] = (call){node, theirs, ours};
}

static void intercept_call(void *context, stream *link, const address *to) {
    sim_node *caller = context;
    scene *self = caller->farm->context;
    if (self->call_count < CALLS_MOST)
        add_call(self, caller, link, false);
    else
        self->connect_in_world(context, link, to);
}

static void move_bytes(stream *from, stream *to) {
    buffer *out = stream_output(from), *in = stream_input(to);
    if (in) {
        buffer_append(in, buffer_span(out));
        buffer_consume(out, buffer_size(out));
    }
}

static void settle(void *context) {
    scene *self = context;
    for (int round = 0; round < 2; round++) {
        for (call *each = self->calls; each < self->calls + self->call_count; each++) {
            if (stream_is_closed(each->theirs))
                continue;
            move_bytes(each->theirs, each->ours);
            for (span unread; stream_receive(each->ours, &unread, 0) == STREAM_MESSAGE;)
                continue;
            move_bytes(each->ours, each->theirs);
            node_wake(each->node);
        }
        world_run_for(self->farm, MS / 2);
    }
}

static void deliver(sim_node *to, span datagram) {
    arrival came = {.from = &other_than(to)->at, .datagram = datagram};
    replicator_receive(to->running->core, &came, node_time(to).now_ms);
    node_wake(to);
}

static void deliver_sealed(sim_node *to, envelope_ciphers *ciphers, envelope header, span body) {
    char room[DATAGRAM_SIZE_MAX];
    body = span_first(body, ENVELOPE_BODY_MAX);
    memcpy(room + ENVELOPE_HEADER_SIZE, body.data, body.size);
    header.key_id = to->keys.items[0].id;
    deliver(to, envelope_seal(ciphers, &to->keys.items[0], &header, room, body.size));
}

static void send_unsealed(void *context, span bytes) {
    sim_node *to = take_node(context, &bytes);
    deliver(to, bytes);
}

/* The lane, and a Datagram. */
static void send_as_member(void *context, span bytes) {
    sim_node *to = take_node(context, &bytes);
    communicator *from = net_of(other_than(to));
    lane way = fuzz_digit(&bytes) % LANE_COUNT;
    envelope header = {.sender = from->self.identity, way, ++from->counters[way]};
    deliver_sealed(to, &from->self.ciphers, header, bytes);
}

/* Which stranger, and a Datagram. */
static void send_as_stranger(void *context, span bytes) {
    scene *self = context;
    sim_node *to = take_node(self, &bytes);
    envelope header = {.sender = {{fuzz_digit(&bytes)}}, LANE_DIRECT, ++self->stranger_counter};
    envelope_ciphers ciphers = {0};
    deliver_sealed(to, &ciphers, header, bytes);
    envelope_ciphers_clear(&ciphers);
}

/* The flags, and a Batch. */
static void publish(void *context, span bytes) {
    sim_node *from = other_than(take_node(context, &bytes));
    unsigned flags = fuzz_digit(&bytes) % 4;
    message_range range;
    if (bytes.size > 0 &&
        communicator_publish(net_of(from), bytes, flags, node_time(from).now_ms, &range))
        node_wake(from);
}

static void send_note(void *context, span bytes) {
    communicator *from = net_of(other_than(take_node(context, &bytes)));
    member_list members = communicator_members(from);
    if (members.count > 0)
        communicator_send_note(from, members.items[0], span_first(bytes, PIECE_SIZE_MAX));
}

static void call_node(void *context, span bytes) {
    scene *self = context;
    sim_node *to = take_node(self, &bytes);
    if (self->call_count < CALLS_MOST)
        add_call(self, to,
                 replicator_accept(to->running->core, &other_than(to)->at, node_time(to).now_ms),
                 true);
}

static call *take_call(scene *self, span *bytes) {
    const sim_node *node = take_node(self, bytes);
    for (size_t i = self->call_count; i-- > 0;)
        if (self->calls[i].node == node && !stream_is_closed(self->calls[i].theirs))
            return &self->calls[i];
    return NULL;
}

/* A Sync, on the node's newest call. */
static void send_on_call(void *context, span bytes) {
    const call *newest = take_call(context, &bytes);
    if (newest && stream_has_room(newest->ours))
        stream_send_bytes(newest->ours, bytes);
}

/* With no bytes, ends it. */
static void disturb_call(void *context, span bytes) {
    const call *newest = take_call(context, &bytes);
    if (newest && bytes.size == 0)
        stream_end(newest->theirs, 0);
    else if (newest)
        buffer_append(stream_output(newest->ours), bytes);
}

/* A size in units of 256 bytes, and a key. While the other node is paused, answers are ours to
 * give. */
static void write_record(void *context, span bytes) {
    static const char value[RECORD_VALUE_MAX];
    sim_node *node = take_node(context, &bytes);
    size_t size = fuzz_digit(&bytes) * 256;
    record written;
    if (bytes.size > 0)
        node_write(node, bytes, span_make(value, size), 60000, 1, &written);
}

static void look_up(void *context, span bytes) {
    sim_node *node = take_node(context, &bytes);
    if (bytes.size > 0 && bytes.size <= RECORD_KEY_MAX)
        replicator_look_up(node->running->core, bytes, 2, node_time(node).now_ms);
    node_wake(node);
}

static void toggle_pause(void *context, span bytes) {
    sim_node *node = take_node(context, &bytes);
    node_set_paused(node, !node->is_paused);
}

/* It then calls for a copy. A node with calls of ours keeps running: we own those streams. */
static void restart(void *context, span bytes) {
    scene *self = context;
    sim_node *node = take_node(self, &bytes);
    if (self->call_count > 0)
        return;
    node_stop(node, false);
    node_start(node);
    net_of(node)->ports.connect = intercept_call;
}

/* From 1 ms to 8 s, in powers of two. Long waits are rare, since they take the most time. */
static void wait_a_while(void *context, span bytes) {
    uint8_t power = fuzz_digit(&bytes);
    world_run_for(((scene *)context)->farm, MS << (power < 14 ? power : power % 8));
}

static const fuzz_step steps[] = {
    {'U', send_unsealed}, {'D', send_as_member}, {'S', send_as_stranger}, {'B', publish},
    {'N', send_note},     {'C', call_node},      {'Y', send_on_call},     {'X', disturb_call},
    {'W', write_record},  {'L', look_up},        {'P', toggle_pause},     {'R', restart},
    {'T', wait_a_while},
};

static void on_merged(process *proc, const record *item) {
    (void)proc;
    ASSERT(record_is_valid(item));
}

static void on_ran(process *proc) {
    scene *self = proc->node->farm->context;
    ASSERT(++self->turns < TURNS_MOST + 4 * self->farm->now_us / MS);
}

/* Forming a farm takes far longer than most inputs, so it is done once, with and without multicast.
 */
static struct {
    world *farm;
    heap_snapshot *snapshot;
} formed[2];

static world *form_farm(bool multicast) {
    world *farm = world_create(1, 2, 1, false);
    farm->multicast = multicast;
    farm->queue_capacity = 64;
    node_start(&farm->nodes[0]);
    node_start(&farm->nodes[1]);
    ASSERT(world_run_until_formed(farm, 5 * SECOND));
    return farm;
}

static void prepare(void) {
    world_destroy(form_farm(true)); /* the thread's counters must not land in a snapshot */
    for (size_t i = 0; i < COUNT_OF(formed); i++) {
        heap_snapshot_begin();
        formed[i].farm = form_farm(i == 1);
        formed[i].snapshot = heap_snapshot_end();
    }
}

static void run(memory_arena *arena, span input) {
    size_t chosen = fuzz_digit(&input) % COUNT_OF(formed);
    heap_snapshot_restore(formed[chosen].snapshot);
    world *farm = formed[chosen].farm;
    scene self = {.farm = farm};
    farm->context = &self;
    farm->watch = (watcher){.merged = on_merged, .ran = on_ran};
    self.connect_in_world = net_of(&farm->nodes[0])->ports.connect;
    net_of(&farm->nodes[0])->ports.connect = net_of(&farm->nodes[1])->ports.connect =
        intercept_call;

    fuzz_play(arena, input, steps, COUNT_OF(steps), &self, settle);
    world_run_for(farm, 100 * MS);
    world_destroy(farm);
    for (size_t i = 0; i < self.call_count; i++) {
        stream_destroy(self.calls[i].theirs);
        stream_destroy(self.calls[i].ours);
    }
}

const fuzz_target fuzzed = {prepare, run};
