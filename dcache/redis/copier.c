#include "dcache/redis/copier.h"

#include "base/telemetry/log.h"

enum { RETRY_MS = 250 };

/* Arguments: what this proxy does (`asks`, `works` or `done`). Gives what it should do next. The
 * mark of a finished copy runs out, so that a later change between the same keys copies afresh. */
static const char lease_script[] =
    "local held = redis.call('GET', KEYS[1]) "
    "if held == 'done' or held and ARGV[1] == 'asks' then return held end "
    "if ARGV[1] == 'done' then redis.call('SET', KEYS[1], 'done', 'EX', 600) return 'done' end "
    "redis.call('SET', KEYS[1], 'taken', 'EX', 5) "
    "return 'yours'";

/* If any command for a page fails, the whole copy starts again, since a SCAN cursor is valid only
 * on the server that gave it. Copying a record twice changes nothing. */
static void end_command(redis_copier *copier, bool succeeded) {
    copier->has_failed |= !succeeded;
    if (--copier->waiting > 0)
        return;
    if (copier->has_failed) {
        copier->slot = 0;
        copier->cursor = 0;
    }
    timer_set(&copier->step, copier->has_failed ? RETRY_MS : 0);
}

static void count_command(redis_copier *copier, bool was_sent) {
    copier->waiting += was_sent;
    copier->has_failed |= !was_sent;
}

static void on_put(void *owner, const redis_outcome *outcome) {
    end_command(owner, redis_reply_is_good(outcome->reply));
}

static void on_got(void *owner, const redis_outcome *outcome) {
    redis_copier *copier = owner;
    record item;
    if (redis_records_read(&copier->from, outcome->reply, &item))
        count_command(copier, redis_records_put(&copier->to, &item,
                                                (redis_request){.done = on_put, .owner = copier}));
    end_command(copier, redis_reply_is_good(outcome->reply));
}

static void on_page(void *owner, const redis_outcome *outcome) {
    redis_copier *copier = owner;
    const redisReply *names = redis_reply_item(outcome->reply, 1);
    for (size_t i = 0; i < redis_reply_count(names); i++)
        count_command(copier,
                      redis_records_get(&copier->from, redis_reply_text(redis_reply_item(names, i)),
                                        (redis_request){.done = on_got, .owner = copier}));
    bool is_page =
        span_to_u64(redis_reply_text(redis_reply_item(outcome->reply, 0)), &copier->cursor);
    if (is_page && copier->cursor == 0)
        copier->slot = redis_cluster_next_node(copier->from.cluster, copier->slot + 1);
    end_command(copier, is_page);
}

static void ask_for_page(redis_copier *copier) {
    redis_name pattern = redis_sealing_pattern(copier->from.sealing);
    decimal_digits cursor;
    redis_request request = {{SPAN("SCAN"), span_decimal(&cursor, copier->cursor), SPAN("MATCH"),
                              span_of(pattern.text), SPAN("COUNT"), SPAN("128")},
                             .done = on_page,
                             .owner = copier};
    count_command(copier, redis_cluster_send(copier->from.cluster, copier->slot, &request));
}

static void on_lease(void *owner, const redis_outcome *outcome) {
    redis_copier *copier = owner;
    span verdict = redis_reply_text(outcome->reply);
    if (span_equal(verdict, SPAN("done"))) {
        copier->is_done = true;
        log_info("every record in Redis is now under farm key %08x",
                 redis_sealing_key_id(copier->to.sealing));
        return;
    }
    copier->has_lease = span_equal(verdict, SPAN("yours"));
    if (copier->has_lease)
        ask_for_page(copier);
    end_command(copier, copier->has_lease);
}

static void on_step(loop_timer *self) {
    redis_copier *copier = CONTAINER_OF(self, redis_copier, step);
    span doing = copier->slot == REDIS_SLOTS ? SPAN("done") : SPAN("works");
    redis_request request = {{copier->has_lease ? doing : SPAN("asks")}, .done = on_lease, copier};
    copier->has_failed = false;
    copier->waiting = 1;
    if (!redis_records_run(&copier->to, lease_script, span_of(copier->lease.text), request))
        end_command(copier, false);
}

void redis_copier_start(redis_copier *copier, event_loop *loop, redis_records from,
                        redis_records to, uint32_t first_key_id) {
    char what[32];
    snprintf(what, sizeof what, "copy:%08x:%08x", redis_sealing_key_id(from.sealing), first_key_id);
    *copier = (redis_copier){
        .from = from, .to = to, .lease = redis_sealing_structure_name(to.sealing, what)};
    timer_init(&copier->step, loop, on_step);
    timer_set(&copier->step, 0);
}

void redis_copier_stop(redis_copier *copier) {
    if (!copier->to.cluster)
        return;
    redis_cluster_disown(copier->to.cluster, copier);
    timer_stop(&copier->step);
    *copier = (redis_copier){0};
}
