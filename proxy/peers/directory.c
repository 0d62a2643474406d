#include "proxy/peers/directory.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/telemetry/log.h"

#include <pthread.h>
#include <xxhash.h>

enum {
    ANNOUNCE_EVERY_MS = 1000,
    ANSWER_DELAY_MS = 10, /* so that proxies which join together get one answer */
    JOIN_WAIT_MS = 100,
};

_Static_assert((size_t)PEER_KEYS_MOST == FARM_KEYS_MAX, "an announcement names every key");

struct peer_directory {
    dcache *farm;
    dcache_client *client;
    dcache_subscription *subscription;
    uint64_t own_id;
    bool has_joined;
    loop_timer announce;
    loop_task peer_joined;

    _Atomic uint64_t version, key_epoch;
    pthread_mutex_t lock; /* for the rest */
    peer_roster roster;
    farm_keys keys;
};

static int64_t now_ms(void) {
    return (int64_t)clock_monotonic_ms();
}

static void announce(loop_timer *timer) {
    peer_directory *directory = CONTAINER_OF(timer, peer_directory, announce);
    buffer payload = {0};
    pthread_mutex_lock(&directory->lock);
    if (peer_roster_expire(&directory->roster, now_ms()))
        directory->version++;
    const cache_peer *self = &directory->roster.self;
    if (address_is_set(&self->at))
        peer_announcement_write(&payload, self, now_ms());
    pthread_mutex_unlock(&directory->lock);
    if (buffer_size(&payload) > 0)
        dcache_broadcast(directory->client, BROADCAST_CACHE_PEERS, buffer_span(&payload));
    buffer_free(&payload);
    timer_set(timer, ANNOUNCE_EVERY_MS);
}

static void announce_soon(peer_directory *directory) {
    loop_timer *timer = &directory->announce;
    if (directory->has_joined && timer->due_ms > loop_now_ms(timer->loop) + ANSWER_DELAY_MS)
        timer_set(timer, ANSWER_DELAY_MS);
}

static void on_peer_joined(loop_task *task) {
    announce_soon(CONTAINER_OF(task, peer_directory, peer_joined));
}

/* Replaces `*at` if the farm has an address for that member. */
static void find_member_address(dcache *farm, uint64_t member_id, address *at) {
    memory_arena arena = {0};
    dcache_report report = dcache_report_make(farm, &arena);
    for (size_t i = 0; i < report.members.count; i++) {
        const farm_member *member = &report.members.items[i];
        if (member->id == member_id && address_is_set(&member->at))
            *at = member->at;
    }
    arena_free(&arena);
}

static void on_announcement(void *context, const farm_broadcast *message) {
    peer_directory *directory = context;
    cache_peer announced;
    if (message->age_ms >= PEER_FORGET_MS ||
        !peer_announcement_read(&announced, message->payload, now_ms() - (int64_t)message->age_ms))
        return;
    if (address_is_wildcard(&announced.at))
        find_member_address(directory->farm, message->sender_id, &announced.at);
    if (address_is_wildcard(&announced.at))
        return;
    pthread_mutex_lock(&directory->lock);
    roster_change change = peer_roster_take(&directory->roster, &announced);
    if (change != ROSTER_SAME)
        directory->version++;
    pthread_mutex_unlock(&directory->lock);
    if (change == ROSTER_JOINED)
        task_post(&directory->peer_joined);
}

/* Keys of their own, so that neither of the port's two protocols can be fed the other's bytes. */
void peer_directory_reload_keys(peer_directory *directory) {
    dcache_secrets secrets;
    dcache_derive_secrets(directory->farm, "cache peers", &secrets);
    farm_keys keys = {.count = secrets.count};
    for (size_t i = 0; i < keys.count; i++)
        farm_key_from_secret(&keys.items[i], secrets.items[i]);
    explicit_bzero(&secrets, sizeof secrets);

    pthread_mutex_lock(&directory->lock);
    for (size_t i = 0; i < directory->keys.count; i++)
        if (!farm_keys_find(&keys, directory->keys.items[i].id))
            directory->key_epoch++;
    directory->keys = keys;
    for (size_t i = 0; i < PEER_KEYS_MOST; i++)
        directory->roster.self.key_ids[i] = keys.items[i].id;
    pthread_mutex_unlock(&directory->lock);
    farm_keys_wipe(&keys);
    announce_soon(directory);
}

peer_directory *peer_directory_create(event_loop *loop, dcache *farm, span identity) {
    peer_directory *directory = NEW(peer_directory);
    directory->farm = farm;
    directory->client = dcache_client_open(farm, loop);
    directory->own_id = random_secure_u64();
    directory->version = 1;
    directory->roster.self = (cache_peer){.id = directory->own_id,
                                          .seed = XXH3_64bits(identity.data, identity.size),
                                          .joined_ms = now_ms()};
    pthread_mutex_init(&directory->lock, NULL);
    timer_init(&directory->announce, loop, announce);
    task_init(&directory->peer_joined, loop, on_peer_joined);
    peer_directory_reload_keys(directory);
    directory->subscription =
        dcache_subscribe_broadcasts(farm, BROADCAST_CACHE_PEERS, on_announcement, directory);
    return directory;
}

void peer_directory_destroy(peer_directory *directory) {
    dcache_unsubscribe(directory->subscription);
    dcache_client_close(directory->client);
    task_cancel(&directory->peer_joined);
    timer_stop(&directory->announce);
    peer_roster_free(&directory->roster);
    pthread_mutex_destroy(&directory->lock);
    memory_free_secret(directory, sizeof *directory);
}

void peer_directory_set_address(peer_directory *directory, const address *at) {
    pthread_mutex_lock(&directory->lock);
    directory->roster.self.at = *at;
    pthread_mutex_unlock(&directory->lock);
    announce_soon(directory);
}

bool peer_directory_join(peer_directory *directory) {
    if (!directory->has_joined) {
        directory->has_joined = true;
        pthread_mutex_lock(&directory->lock);
        directory->roster.self.joined_ms = now_ms();
        directory->version++;
        pthread_mutex_unlock(&directory->lock);
        announce(&directory->announce);
    }
    return now_ms() - directory->roster.self.joined_ms >= JOIN_WAIT_MS;
}

void peer_directory_leave(peer_directory *directory) {
    pthread_mutex_lock(&directory->lock);
    directory->roster.self.is_leaving = true;
    pthread_mutex_unlock(&directory->lock);
    if (directory->has_joined)
        announce(&directory->announce);
}

void peer_directory_refresh(peer_directory *directory, peer_roster *copy, uint64_t *version) {
    if (*version == directory->version)
        return;
    pthread_mutex_lock(&directory->lock);
    peer_roster_copy(copy, &directory->roster);
    *version = directory->version;
    pthread_mutex_unlock(&directory->lock);
}

void peer_directory_set_down(peer_directory *directory, uint64_t id, bool is_down) {
    pthread_mutex_lock(&directory->lock);
    cache_peer *peer = peer_roster_find(&directory->roster, id);
    if (peer && peer->is_down != is_down) {
        peer->is_down = is_down;
        directory->version++;
        if (!is_down)
            log_info("cache: the peer at %s answers again", address_format(&peer->at).text);
    }
    pthread_mutex_unlock(&directory->lock);
}

uint64_t peer_directory_own_id(const peer_directory *directory) {
    return directory->own_id;
}

void peer_directory_copy_keys(peer_directory *directory, farm_keys *keys) {
    pthread_mutex_lock(&directory->lock);
    *keys = directory->keys;
    pthread_mutex_unlock(&directory->lock);
}

uint64_t peer_directory_key_epoch(const peer_directory *directory) {
    return directory->key_epoch;
}

peer_counts peer_directory_count(peer_directory *directory) {
    peer_counts counts = {0};
    pthread_mutex_lock(&directory->lock);
    for (size_t i = 0; i < directory->roster.others.count; i++) {
        const cache_peer *peer = &directory->roster.others.items[i];
        counts.up += cache_peer_is_usable(peer);
        counts.down += peer->is_down && !peer->is_leaving;
    }
    pthread_mutex_unlock(&directory->lock);
    return counts;
}
