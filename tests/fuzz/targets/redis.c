/* Redis's replies. The input plays Redis, every node of a cluster, or Sentinels and their master,
 * to the real second tier, and holds the farm key so that it can answer with sealed records. No
 * invalid record may get in, and no request may be answered twice. */
#include "dcache/redis/sealing.h"
#include "dcache/tier/second_tier.h"
#include "tests/fuzz/far_end.h"
#include "tests/fuzz/fence.h"
#include "tests/fuzz/fuzz.h"

#include "base/core/clock.h"

static event_loop *loop;
static config *file, *sentinel_file;
static farm_options options, sentinel_options;
static farm_keys keys;
static redis_sealing *sealing;
static far_ends servers;

typedef struct scene {
    tier_host host;
    second_tier *tier;
    size_t speaker; /* see far_ends_pick */
    tier_ticket last_ticket;
    uint64_t answered; /* a bit for each ticket */
} scene;

static bool answer_as_redis(int fd) {
    return far_ends_add(&servers, fd);
}

static void prepare(void) {
    file = config_from_text("rig", SPAN("farm: {key_file: farm.key, redis: 'redis://192.0.2.9'}"));
    config_load(file, "farm", &farm_option_table, &options);
    sentinel_file = config_from_text(
        "rig", SPAN("farm: {key_file: farm.key, redis: 'redis://main', redis_replicas: 1, "
                    "redis_sentinel: {servers: 'redis://192.0.2.7'}}"));
    config_load(sentinel_file, "farm", &farm_option_table, &sentinel_options);
    ASSERT(config_ok(file) && config_ok(sentinel_file));
    loop = loop_create();
    keys = fuzz_farm_keys();
    farm_key_from_secret(&keys.items[1], (const uint8_t[FARM_KEY_SIZE]){2});
    sealing = redis_sealing_create(&keys.items[0]);
    fence_answer_calls(answer_as_redis);
}

static void on_answer(tier_host *host, tier_ticket ticket, tier_answer answer) {
    (void)answer;
    scene *self = CONTAINER_OF(host, scene, host);
    ASSERT(ticket > 0 && ticket <= self->last_ticket && !(self->answered >> ticket & 1));
    self->answered |= UINT64_C(1) << ticket;
}

static void on_members_current(tier_host *host, tier_ticket ticket) {
    ASSERT(ticket <= CONTAINER_OF(host, scene, host)->last_ticket);
}

static void on_confirm(tier_host *host, tier_ticket ticket, uint64_t member_id) {
    (void)member_id;
    on_members_current(host, ticket);
}

static uint64_t last_hold(tier_host *host) {
    (void)host;
    return 0;
}

static bool holds_have_ended(tier_host *host, uint64_t hold) {
    (void)host, (void)hold;
    return true;
}

static void on_changed(tier_host *host) {
    (void)host;
}

static void on_merged(void *context, const record *item) {
    (void)context;
    ASSERT(record_is_valid(item));
}

static void visit_member(void *context, const farm_member *member) {
    (void)context;
    ASSERT(strnlen(member->name, sizeof member->name) < sizeof member->name);
}

static void settle(void *context) {
    const scene *self = context;
    for (int i = 0; i < 3; i++)
        far_end_yield(loop);
    far_ends_listen(&servers);
    self->tier->methods->status(self->tier);
    self->tier->methods->visit_members(self->tier, visit_member, NULL);
}

static far_end *speaker(const scene *self) {
    return far_ends_pick(&servers, self->speaker);
}

static void pick_server(void *context, span bytes) {
    ((scene *)context)->speaker = fuzz_digit(&bytes);
}

static void say(void *context, span bytes) {
    far_end_say(speaker(context), bytes);
}

/* A bulk string that holds a sealed record: its clock, its days to live, and `key=value`. */
static void say_sealed(void *context, span bytes) {
    record item = {.version.clock = fuzz_digit(&bytes)};
    item.ttl_ms = fuzz_digit(&bytes) % 31 * RECORD_DAY_MS;
    item.keep_ms = MAX(item.ttl_ms, RECORD_DAY_MS);
    item.key = span_cut(&bytes, '=');
    item.value = bytes;
    span sealed = redis_sealing_seal(sealing, &item);
    buffer reply = {0};
    buffer_printf(&reply, "$%zu\r\n", sealed.size);
    buffer_append(&reply, sealed);
    buffer_append(&reply, SPAN("\r\n"));
    say(context, buffer_span(&reply));
    buffer_free(&reply);
}

static void hang_up(void *context, span bytes) {
    (void)bytes;
    far_end_close(speaker(context));
}

static void write_key(void *context, span key) {
    scene *self = context;
    const tier_methods *methods = self->tier->methods;
    table_time time = {clock_monotonic_ms(), clock_wall_ms()};
    record written;
    if (key.size == 0 ||
        table_add(self->host.table, key, key, 60000, time, &written) != TABLE_STORED)
        return;
    methods->write(self->tier, &written, ++self->last_ticket);
    if (record_class_of(key) == RECORD_SYSTEM)
        methods->ask_in_force(self->tier, key, written.version, self->last_ticket);
}

static void look_up(void *context, span key) {
    scene *self = context;
    if (key.size > 0 && key.size <= RECORD_KEY_MAX)
        self->tier->methods->look_up(self->tier, key, ++self->last_ticket);
}

static void set_key_count(void *context, span bytes) {
    const scene *self = context;
    farm_keys listed = keys;
    listed.count = 2 - fuzz_digit(&bytes) % 2;
    self->tier->methods->set_keys(self->tier, &listed);
}

static void wait_tenths(void *context, span bytes) {
    (void)context;
    fence_skip_time(fuzz_digit(&bytes) * 100);
}

static void start_tier(scene *self, const farm_options *chosen) {
    fault why;
    self->tier = redis_tier_open(&self->host, chosen, &keys, &why);
    ASSERT(self->tier);
    self->tier->methods->start(self->tier);
    while (servers.count == 0)
        settle(self);
}

static void stop_tier(scene *self) {
    self->tier->methods->close(self->tier);
    far_ends_free(&servers);
}

static void restart_with_sentinel(void *context, span bytes) {
    (void)bytes;
    stop_tier(context);
    start_tier(context, &sentinel_options);
}

static const fuzz_step steps[] = {
    {'P', pick_server},   {'R', say},         {'S', say_sealed},
    {'X', hang_up},       {'W', write_key},   {'L', look_up},
    {'K', set_key_count}, {'T', wait_tenths}, {'N', restart_with_sentinel},
};

static void run(memory_arena *arena, span input) {
    static const _Atomic uint64_t lookup_wait_ms = 50;
    scene self = {.host = {.loop = loop,
                           .table = table_create(MIB, 1, 1),
                           .name = "rig",
                           .role = FARM_PROXY,
                           .lookup_wait_ms = &lookup_wait_ms,
                           .answer = on_answer,
                           .confirm = on_confirm,
                           .members_are_current = on_members_current,
                           .last_hold = last_hold,
                           .holds_have_ended = holds_have_ended,
                           .changed = on_changed}};
    table_observe_merges(self.host.table, on_merged, NULL);
    start_tier(&self, &options);
    fuzz_play(arena, input, steps, COUNT_OF(steps), &self, settle);
    stop_tier(&self);
    table_destroy(self.host.table);
}

const fuzz_target fuzzed = {prepare, run};
