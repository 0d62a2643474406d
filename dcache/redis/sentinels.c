#include "dcache/redis/sentinels.h"

#include "base/core/memory.h"
#include "base/telemetry/log.h"
#include "dcache/redis/connection.h"
#include "dcache/redis/master_choice.h"
#include "dcache/redis/seeds.h"

enum {
    SENTINELS_MAX = 32,
    POLL_MS = 250,
    FIRST_CHOICE_WAIT_MS = 1000, /* for a majority, after the first answer */
    WARNING_DELAY_MS = 5000,     /* longer than a refused login waits to be tried again */
};

typedef struct sentinel {
    redis_sentinels *all;
    redis_connection connection;
    bool is_asking, has_epoch;
    uint64_t epoch; /* from the first of a poll's two replies */

    enum { SENTINEL_UNHEARD, SENTINEL_ANSWERS, SENTINEL_FAILS } state;
    redis_master_report report; /* while it answers */
    fault trouble;              /* while it fails */
    uint64_t alone_since_ms;    /* when it was last answering, or no other was */
    bool has_warned;
} sentinel;

struct redis_sentinels {
    redis_connection_owner connection_owner;
    _Atomic uint64_t prompt_ms;
    loop_task *changed;
    char *master_name;
    redis_seeds *seeds;
    sentinel *items[SENTINELS_MAX];
    size_t count;
    loop_timer poll;

    redis_master_choice choice;
    bool is_unconfirmed;
    uint64_t first_answer_ms;
};

static uint64_t now_ms(const redis_sentinels *sentinels) {
    return loop_now_ms(sentinels->connection_owner.loop);
}

static bool is_any_unheard(const redis_sentinels *sentinels) {
    for (size_t i = 0; i < sentinels->count; i++)
        if (sentinels->items[i]->state == SENTINEL_UNHEARD)
            return true;
    return !redis_seeds_have_tried(sentinels->seeds);
}

static void choose_master(redis_sentinels *sentinels) {
    redis_master_report reports[SENTINELS_MAX];
    size_t count = 0, total = sentinels->count + redis_seeds_unresolved_count(sentinels->seeds);
    for (size_t i = 0; i < sentinels->count; i++)
        if (sentinels->items[i]->state == SENTINEL_ANSWERS)
            reports[count++] = sentinels->items[i]->report;

    /* The first Sentinel to answer may be one that has missed a failover. */
    if (count > 0 && sentinels->first_answer_ms == 0)
        sentinels->first_answer_ms = now_ms(sentinels);
    if (!sentinels->choice.is_made && 2 * count <= total && is_any_unheard(sentinels) &&
        (count == 0 || now_ms(sentinels) - sentinels->first_answer_ms < FIRST_CHOICE_WAIT_MS))
        return;

    redis_master_verdict verdict = redis_master_choose(&sentinels->choice, reports, count, total);
    sentinels->is_unconfirmed = verdict == MASTER_UNCONFIRMED;
    if (verdict == MASTER_CHANGED) {
        log_info("the Sentinels name %s as Redis's master",
                 endpoint_format(&sentinels->choice.chosen.master.name).text);
        task_defer(sentinels->changed);
    }
}

static void note_bad_reply(sentinel *one, const redisReply *reply) {
    span error = redis_reply_error(reply);
    one->state = SENTINEL_FAILS;
    fault_set(&one->trouble, "Redis Sentinel at %s does not say where \"%s\" is: %.*s",
              endpoint_format(&one->connection.transport.where.name).text, one->all->master_name,
              SPAN_ARG(error.size > 0 ? span_first(error, 200) : SPAN("its reply is malformed")));
}

static void on_epoch(void *owner, const redis_outcome *outcome) {
    sentinel *one = owner;
    one->has_epoch = span_to_u64(redis_reply_field(outcome->reply, "config-epoch"), &one->epoch);
    if (outcome->reply && !one->has_epoch)
        note_bad_reply(one, outcome->reply);
}

static void on_address(void *owner, const redis_outcome *outcome) {
    sentinel *one = owner;
    one->is_asking = false;
    if (!outcome->reply || !one->has_epoch)
        return;
    uint64_t port;
    one->report.epoch = one->epoch;
    if (span_to_u64(redis_reply_text(redis_reply_item(outcome->reply, 1)), &port) &&
        redis_location_parse(&one->report.master,
                             redis_reply_text(redis_reply_item(outcome->reply, 0)), port,
                             outcome->server))
        one->state = SENTINEL_ANSWERS;
    else
        note_bad_reply(one, outcome->reply);
    choose_master(one->all);
}

/* While a Sentinel leads a failover, SENTINEL MASTER has the new epoch but still the old address.
 * The second command has the new address by then, so an epoch never vouches for an older master. */
static void ask(sentinel *one) {
    if (one->is_asking || !redis_connection_has_room(&one->connection))
        return;
    one->is_asking = true;
    span name = span_of(one->all->master_name);
    redis_request requests[] = {
        {{SPAN("SENTINEL"), SPAN("MASTER"), name}, .done = on_epoch, one},
        {{SPAN("SENTINEL"), SPAN("GET-MASTER-ADDR-BY-NAME"), name}, .done = on_address, one},
    };
    for (size_t i = 0; i < COUNT_OF(requests); i++)
        redis_connection_send(&one->connection, redis_command_create(&requests[i]));
}

static void on_reply(redis_connection *connection, redis_command *command,
                     const redisReply *reply) {
    redis_command_finish(command,
                         (redis_outcome){.reply = reply, .server = &connection->transport.peer});
}

static void on_health(redis_connection *connection) {
    sentinel *one = connection->context;
    if (redis_connection_is_failing(connection)) {
        one->state = SENTINEL_FAILS;
        one->trouble = connection->trouble;
    }
    ask(one);
}

/* When all of them fail, the farm's trouble says so in one line. */
static void warn_of_lone_failure(redis_sentinels *sentinels, sentinel *one) {
    if (one->state == SENTINEL_ANSWERS && one->has_warned) {
        log_info("Redis Sentinel at %s answers again",
                 endpoint_format(&one->connection.transport.where.name).text);
        one->has_warned = false;
    }
    if (one->state != SENTINEL_FAILS || sentinels->is_unconfirmed) {
        one->alone_since_ms = now_ms(sentinels);
    } else if (!one->has_warned && now_ms(sentinels) - one->alone_since_ms >= WARNING_DELAY_MS) {
        log_warning("%s; going by the other Sentinels", one->trouble.text);
        one->has_warned = true;
    }
}

static void drop_sentinel(redis_sentinels *sentinels, size_t index) {
    redis_connection_close(&sentinels->items[index]->connection);
    free(sentinels->items[index]);
    sentinels->items[index] = sentinels->items[--sentinels->count];
}

static void on_poll(loop_timer *self) {
    redis_sentinels *sentinels = CONTAINER_OF(self, redis_sentinels, poll);
    timer_set(self, POLL_MS);
    for (size_t i = sentinels->count; i-- > 0;)
        if (!redis_seeds_have(sentinels->seeds, &sentinels->items[i]->connection.transport.where))
            drop_sentinel(sentinels, i);
    choose_master(sentinels);
    for (size_t i = 0; i < sentinels->count; i++) {
        warn_of_lone_failure(sentinels, sentinels->items[i]);
        ask(sentinels->items[i]);
    }
}

static void on_seed(void *context, const redis_location *where) {
    redis_sentinels *sentinels = context;
    for (size_t i = 0; i < sentinels->count; i++)
        if (redis_location_equal(&sentinels->items[i]->connection.transport.where, where))
            return;
    if (sentinels->count == SENTINELS_MAX) {
        log_limited(LOG_WARNING, "at most %d Sentinels are asked; leaving out %s", SENTINELS_MAX,
                    address_format(&where->at).text);
        return;
    }
    sentinel *added = sentinels->items[sentinels->count++] = NEW(sentinel);
    added->all = sentinels;
    added->alone_since_ms = now_ms(sentinels);
    redis_connection_open(&added->connection, &sentinels->connection_owner, where, added);
}

redis_sentinels *redis_sentinels_open(event_loop *loop, const farm_options *options,
                                      loop_task *changed, fault *why) {
    const redis_sentinel_options *own = &options->redis_sentinel;
    bool has_own_tls = redis_tls_is_given(&own->tls);
    const char *name = options->redis.items[0].name;
    redis_sentinels *sentinels = NEW(redis_sentinels);
    sentinels->connection_owner = (redis_connection_owner){
        .loop = loop,
        .title = "Redis Sentinel",
        .password_key = "farm.redis_sentinel.password_file",
        .tls_key = has_own_tls ? "farm.redis_sentinel.tls" : "farm.redis_tls",
        .prompt_ms = &sentinels->prompt_ms,
        .replied = on_reply,
        .health_changed = on_health};
    sentinels->prompt_ms = POLL_MS;
    sentinels->changed = changed;
    sentinels->master_name = memory_copy_text(name);
    sentinels->seeds = redis_seeds_create(&own->servers, on_seed, sentinels);
    timer_init(&sentinels->poll, loop, on_poll);
    if (redis_account_open(&sentinels->connection_owner.account, own->servers.items, own->user,
                           own->password_file, has_own_tls ? &own->tls : &options->redis_tls, why))
        return sentinels;
    redis_sentinels_close(sentinels);
    return NULL;
}

void redis_sentinels_start(redis_sentinels *sentinels) {
    redis_seeds_start(sentinels->seeds, sentinels->connection_owner.loop);
    timer_set(&sentinels->poll, POLL_MS);
}

void redis_sentinels_close(redis_sentinels *sentinels) {
    while (sentinels->count > 0)
        drop_sentinel(sentinels, 0);
    timer_stop(&sentinels->poll);
    redis_seeds_free(sentinels->seeds);
    redis_account_close(&sentinels->connection_owner.account);
    free(sentinels->master_name);
    free(sentinels);
}

const redis_location *redis_sentinels_master(const redis_sentinels *sentinels) {
    return sentinels->choice.is_made ? &sentinels->choice.chosen.master : NULL;
}

/* One that can be reached has more to say about the cause than one that is down. */
bool redis_sentinels_are_failing(const redis_sentinels *sentinels, fault *why) {
    if (!sentinels->is_unconfirmed)
        return false;
    fault_set(why, "Redis Sentinel is unreachable: %s has no address",
              redis_seeds_first_host(sentinels->seeds));
    for (size_t i = 0; i < sentinels->count; i++) {
        const sentinel *one = sentinels->items[i];
        if (one->state == SENTINEL_ANSWERS)
            fault_set(why, "Redis Sentinel at %s has missed a failover, and too few others answer",
                      endpoint_format(&one->connection.transport.where.name).text);
        else if (one->state == SENTINEL_FAILS)
            *why = one->trouble;
        if (one->state != SENTINEL_UNHEARD && one->connection.health != REDIS_UNREACHABLE)
            break;
    }
    return true;
}
