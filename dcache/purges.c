#include "dcache/purges.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/core/random.h"
#include "dcache/client.h"
#include "dcache/node.h"

enum { KEY_SIZE = 1 + 8 + 2 }; /* see purge_record.h */

struct purge_follower {
    purge_function *apply;
    void *context;
    dcache_subscription *log, *history;
    pthread_mutex_t lock; /* over `position`, and held while `apply` runs */
    purge_position position;
    _Atomic uint64_t digest;
};

dcache_result purge_publish(dcache_client *client, purge_kind kind, span text, dcache_wait *wait) {
    if (text.size > PURGE_TEXT_MAX)
        return DCACHE_INVALID;
    dcache *farm = dcache_of_client(client);
    uint64_t jumps = farm->time_jumps;
    if (jumps !=
        farm->purge_ring_jumps) { /* another copy of this process may number the old ring */
        farm->purge_ring_jumps = jumps;
        farm->purge_ring = random_secure_u64();
        farm->purge_count = 0;
    }
    uint64_t number = ++farm->purge_count;
    uint8_t key[KEY_SIZE] = {TABLE_PURGES};
    integer_store(key + 1, farm->purge_ring, 8);
    integer_store(key + 9, number % PURGE_RING, 2);

    buffer value = {0};
    buffer_append_integer(&value, number, 8);
    buffer_append_integer(&value, kind, 1);
    if (kind == PURGE_ALL)
        table_write_purge_floors(farm->host.table, clock_monotonic_ms(), &value);
    else
        buffer_append(&value, text);
    dcache_result result = dcache_announce(client, span_make(key, sizeof key), buffer_span(&value),
                                           RECORD_LIFETIME_MAX_MS, wait);
    buffer_free(&value);

    /* To followers, a number that was never used would look like a purge that they lost. */
    if (result != DCACHE_WAITING)
        atomic_compare_exchange_strong(&farm->purge_count, &number, number - 1);
    return result;
}

static void begin_change(purge_follower *follower) {
    pthread_mutex_lock(&follower->lock);
    follower->digest = PURGE_DIGEST_NONE;
}

static void end_change(purge_follower *follower) {
    follower->digest = purge_position_digest(&follower->position);
    pthread_mutex_unlock(&follower->lock);
}

static void report_missed(purge_follower *follower, dcache_hold *hold) {
    purge order = {.kind = PURGE_MISSED, .text = SPAN("")};
    random_secure(order.id, sizeof order.id);
    follower->apply(follower->context, &order, hold);
}

static void on_purge(void *context, const dcache_change *change) {
    purge_follower *follower = context;
    purge_record logged;
    if (!purge_record_read(&change->item, &logged))
        return;
    purge order = {.kind = logged.kind, .text = logged.kind == PURGE_ALL ? SPAN("") : logged.text};
    integer_store(order.id, logged.ring, 8);
    integer_store(order.id + 8, logged.number, 8);

    /* A kind that only a later version knows is handled in the safest way that this one has. */
    bool is_known = order.kind >= PURGE_URL && order.kind <= PURGE_ALL;
    begin_change(follower);
    uint64_t wall_ms = clock_wall_ms();
    cursor floors = cursor_over(purge_record_floors(&change->item));
    for (purge_floor floor; purge_floor_next(&floors, &floor);)
        purge_position_cover(&follower->position, floor.ring, floor.number, wall_ms);
    purge_news news = purge_position_note(&follower->position, logged.ring, logged.number, wall_ms);
    if (news == PURGE_NEW_AFTER_GAP || (news == PURGE_NEW && !is_known))
        report_missed(follower, dcache_hold_take(change));
    if (news != PURGE_SEEN_BEFORE && is_known)
        follower->apply(follower->context, &order, dcache_hold_take(change));
    end_change(follower);
}

static void on_history(void *context, const dcache_change *change) {
    purge_follower *follower = context;
    begin_change(follower);
    uint64_t known = follower->position.history;
    follower->position.history = change->item.version.clock;
    if (known != follower->position.history)
        report_missed(follower, NULL);
    end_change(follower);
}

purge_follower *purge_follower_start(dcache *farm, span position, purge_function *apply,
                                     void *context) {
    purge_follower *follower = NEW(purge_follower);
    follower->apply = apply;
    follower->context = context;
    pthread_mutex_init(&follower->lock, NULL);
    if (position.size > 0 && !purge_position_load(&follower->position, position, clock_wall_ms()))
        report_missed(follower, NULL);
    follower->digest = purge_position_digest(&follower->position);
    follower->history = dcache_subscribe(farm, TABLE_HISTORY, on_history, follower);
    follower->log = dcache_subscribe(farm, TABLE_PURGES, on_purge, follower);
    return follower;
}

void purge_follower_save(purge_follower *follower, buffer *position) {
    begin_change(follower);
    purge_position_save(&follower->position, clock_wall_ms(), position);
    end_change(follower);
}

uint64_t purge_follower_digest(const purge_follower *follower) {
    return follower->digest;
}

void purge_follower_stop(purge_follower *follower) {
    if (!follower)
        return;
    dcache_unsubscribe(follower->log);
    dcache_unsubscribe(follower->history);
    purge_position_free(&follower->position);
    pthread_mutex_destroy(&follower->lock);
    free(follower);
}
