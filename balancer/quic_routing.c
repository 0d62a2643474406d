#include "balancer/quic_routing.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "base/core/random.h"

quic_target *quic_target_hold(quic_target *target) {
    target->holders++;
    return target;
}

void quic_target_release(quic_target *target) {
    if (--target->holders == 0)
        free(target);
}

void quic_routing_init(quic_routing *shared) {
    *shared = (quic_routing){.lock = PTHREAD_MUTEX_INITIALIZER};
    random_from_kernel(&shared->secret, sizeof shared->secret);
}

void quic_routing_free(quic_routing *shared) {
    for (size_t i = 0; i < shared->count; i++)
        quic_target_release(shared->targets[i]);
    free(shared->watchers.items);
    pthread_mutex_destroy(&shared->lock);
}

void quic_routing_watch(quic_routing *shared, loop_task *watcher) {
    ARRAY_APPEND(shared->watchers, watcher);
    task_post(watcher);
}

void quic_routing_unwatch(quic_routing *shared, loop_task *watcher) {
    for (size_t i = 0; i < shared->watchers.count; i++)
        if (shared->watchers.items[i] == watcher)
            shared->watchers.items[i] = shared->watchers.items[--shared->watchers.count];
}

static void watchers_post(const quic_routing *shared) {
    for (size_t i = 0; i < shared->watchers.count; i++)
        task_post(shared->watchers.items[i]);
}

quic_target *quic_routing_add(quic_routing *shared, const address *at, const quic_id_key *key) {
    ASSERT(shared->count < QUIC_TARGETS_MOST);
    quic_target *target = quic_target_hold(NEW(quic_target));
    target->at = *at;
    target->key = *key;
    target->is_listed = true;
    pthread_mutex_lock(&shared->lock);
    shared->targets[shared->count++] = target;
    pthread_mutex_unlock(&shared->lock);
    watchers_post(shared);
    return target;
}

void quic_routing_remove(quic_routing *shared, quic_target *target) {
    pthread_mutex_lock(&shared->lock);
    for (size_t i = 0; i < shared->count; i++)
        if (shared->targets[i] == target)
            shared->targets[i] = shared->targets[--shared->count];
    target->is_listed = false;
    pthread_mutex_unlock(&shared->lock);
    watchers_post(shared);
    quic_target_release(target);
}

/* NULL if none is dead. */
static quic_target *longest_dead(const quic_routing *shared, size_t *dead_count) {
    quic_target *found = NULL;
    *dead_count = 0;
    for (size_t i = 0; i < shared->count; i++) {
        quic_target *target = shared->targets[i];
        *dead_count += target->is_dead;
        if (target->is_dead && (!found || target->died_ms < found->died_ms))
            found = target;
    }
    return found;
}

void quic_routing_declare_dead(quic_routing *shared, quic_target *target, uint64_t now_ms) {
    size_t dead_count;
    quic_target *oldest = longest_dead(shared, &dead_count);
    if (oldest && dead_count == QUIC_DEAD_TARGETS_MOST)
        quic_routing_remove(shared, oldest);
    target->died_ms = now_ms;
    target->is_accepting = false;
    target->is_dead = true;
    watchers_post(shared);
}

void quic_routing_expire(quic_routing *shared, uint64_t now_ms) {
    size_t dead_count;
    quic_target *oldest = longest_dead(shared, &dead_count);
    if (oldest && now_ms - oldest->died_ms >= QUIC_SILENCE_MOST_MS)
        quic_routing_remove(shared, oldest);
}

span address_key_of(address_key *key, const address *at) {
    span host = address_host_bytes(at);
    integer_store(mempcpy(key->bytes, host.data, host.size), address_port(at), 2);
    return span_make(key->bytes, host.size + 2);
}
