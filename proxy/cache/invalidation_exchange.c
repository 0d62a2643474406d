#include "proxy/cache/invalidation_exchange.h"

#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "dcache/dcache.h"

#include <pthread.h>

static const char *const outcome_names[] = {
    [OUTBOX_QUEUED] = "sent", [OUTBOX_MERGED] = "merged", [OUTBOX_DROPPED] = "dropped"};
METRIC_COUNTER_BY(offered, METRICS_PROXY, "tlsfarm_cache_invalidations_total",
                  "URLs that unsafe requests changed here; the farm is not told of `dropped` ones.",
                  "outcome", outcome_names);
METRIC_COUNTER(received, METRICS_PROXY, "tlsfarm_cache_invalidations_received_total",
               "URLs that other proxies have reported as changed.");

struct invalidation_exchange {
    dcache *farm;
    dcache_subscription *subscription;
    invalidation_inbox *inbox; /* the farm thread's */
    invalidation_handler *heard;
    void *context;

    /* For the rest. All workers share one outbox, so that its pace is the whole proxy's. */
    pthread_mutex_t lock;
    invalidation_outbox *outbox;
    atomic_bool keeps; /* may be read without the lock */
    buffer kept;
};

static void keep(invalidation_exchange *exchange, const invalidation *changed) {
    if (!exchange->keeps)
        return;
    pthread_mutex_lock(&exchange->lock);
    if (!invalidation_append(&exchange->kept, changed))
        metric_add_at(&offered, OUTBOX_DROPPED, 1);
    pthread_mutex_unlock(&exchange->lock);
}

static void on_broadcast(void *context, const farm_broadcast *message) {
    invalidation_exchange *exchange = context;
    cursor at = cursor_over(invalidation_inbox_take(exchange->inbox, message));
    for (invalidation changed; invalidation_next(&at, &changed);) {
        exchange->heard(exchange->context, &changed);
        keep(exchange, &changed);
        metric_add(&received, 1);
    }
}

invalidation_exchange *invalidation_exchange_open(dcache *farm, invalidation_handler *heard,
                                                  void *context) {
    invalidation_exchange *exchange = NEW(invalidation_exchange);
    *exchange = (invalidation_exchange){.farm = farm,
                                        .inbox = invalidation_inbox_create(),
                                        .heard = heard,
                                        .context = context,
                                        .lock = PTHREAD_MUTEX_INITIALIZER,
                                        .outbox = invalidation_outbox_create(random_secure_u64())};
    exchange->subscription =
        dcache_subscribe_broadcasts(farm, BROADCAST_INVALIDATIONS, on_broadcast, exchange);
    return exchange;
}

void invalidation_exchange_close(invalidation_exchange *exchange) {
    dcache_unsubscribe(exchange->subscription);
    invalidation_inbox_destroy(exchange->inbox);
    invalidation_outbox_destroy(exchange->outbox);
    buffer_free(&exchange->kept);
    pthread_mutex_destroy(&exchange->lock);
    free(exchange);
}

void invalidation_exchange_keep(invalidation_exchange *exchange, bool keeps) {
    pthread_mutex_lock(&exchange->lock);
    exchange->keeps = keeps;
    if (!keeps)
        buffer_free(&exchange->kept);
    pthread_mutex_unlock(&exchange->lock);
}

void invalidation_exchange_take_kept(invalidation_exchange *exchange, buffer *out) {
    pthread_mutex_lock(&exchange->lock);
    buffer_append(out, buffer_span(&exchange->kept));
    buffer_free(&exchange->kept);
    pthread_mutex_unlock(&exchange->lock);
}

static void broadcast(void *client, span payload) {
    dcache_broadcast(client, BROADCAST_INVALIDATIONS, payload);
}

/* Under the lock. Whichever worker finds something left sets its timer to send that. */
static void send_due(invalidation_sender *sender, uint64_t now_ms) {
    uint64_t due_ms =
        invalidation_outbox_send(sender->exchange->outbox, now_ms, broadcast, sender->client);
    if (due_ms > 0)
        timer_set(&sender->timer, due_ms - now_ms);
}

static void on_timer(loop_timer *timer) {
    invalidation_sender *sender = CONTAINER_OF(timer, invalidation_sender, timer);
    pthread_mutex_lock(&sender->exchange->lock);
    send_due(sender, loop_now_ms(timer->loop));
    pthread_mutex_unlock(&sender->exchange->lock);
}

void invalidation_sender_start(invalidation_sender *sender, invalidation_exchange *exchange,
                               dcache_client *client, event_loop *loop) {
    *sender = (invalidation_sender){.exchange = exchange, .client = client};
    timer_init(&sender->timer, loop, on_timer);
}

/* Sends early what it would have sent within the next repeat's delay. */
void invalidation_sender_stop(invalidation_sender *sender) {
    if (!timer_is_set(&sender->timer))
        return;
    pthread_mutex_lock(&sender->exchange->lock);
    send_due(sender, loop_now_ms(sender->timer.loop) + INVALIDATION_REPEAT_MS);
    pthread_mutex_unlock(&sender->exchange->lock);
    timer_stop(&sender->timer);
}

void invalidation_sender_add(invalidation_sender *sender, const invalidation *changed,
                             bool tells_farm) {
    invalidation_exchange *exchange = sender->exchange;
    keep(exchange, changed);
    if (!tells_farm || !dcache_can_broadcast(exchange->farm))
        return;
    pthread_mutex_lock(&exchange->lock);
    outbox_outcome outcome = invalidation_outbox_add(exchange->outbox, changed);
    send_due(sender, loop_now_ms(sender->timer.loop));
    pthread_mutex_unlock(&exchange->lock);

    metric_add_at(&offered, outcome, 1);
    if (outcome == OUTBOX_DROPPED)
        log_limited(LOG_WARNING,
                    "cache: writes come faster than the farm can be told, so other proxies may "
                    "serve old copies; set `cache.invalidate_farm: false` on routes that only "
                    "take writes");
}
