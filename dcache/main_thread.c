/* The main thread's side of dcache.h: opening, reloading and closing. */
#include "dcache/dcache.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/system/thread.h"
#include "base/telemetry/log.h"
#include "dcache/node.h"
#include "dcache/predecessor_links.h"
#include "dcache/subscriptions.h"
#include "dcache/successor_link.h"

#include <openssl/crypto.h>
#include <stdio.h>
#include <xxhash.h>

/* What a reload is compared with. Lists are kept as digests. */
typedef struct fixed_options {
    address listen, advertise, multicast;
    uint64_t memory_bytes, receive_buffer_bytes, join_digest, redis_digest;
    second_tier_choice second_tier;
} fixed_options;

typedef struct staged_reload {
    farm_keys keys;
    uint64_t ack_wait_ms, lookup_wait_ms, confirm_wait_ms, join_digest;
} staged_reload;

static uint64_t digest_text(uint64_t digest, const char *text) {
    return XXH3_64bits_withSeed(text ? text : "", text ? strlen(text) : 0, digest);
}

static fixed_options fixed_options_of(const farm_options *options) {
    fixed_options fixed = {.listen = options->listen,
                           .advertise = options->advertise,
                           .multicast = options->multicast,
                           .second_tier = options->second_tier,
                           .memory_bytes = options->memory_bytes,
                           .receive_buffer_bytes = options->receive_buffer_bytes};
    for (size_t i = 0; i < options->join.count; i++)
        fixed.join_digest += digest_text(0, endpoint_format(&options->join.items[i]).text);
    const redis_sentinel_options *sentinel = &options->redis_sentinel;
    uint64_t redis = redis_servers_digest(&options->redis, options->redis_user,
                                          options->redis_password_file, &options->redis_tls);
    uint64_t sentinels = redis_servers_digest(&sentinel->servers, sentinel->user,
                                              sentinel->password_file, &sentinel->tls);
    fixed.redis_digest = digest_text(redis + options->redis_replicas,
                                     sentinel->servers.count ? options->redis.items[0].name : "") +
                         sentinels;
    return fixed;
}

static bool read_keys(const farm_options *options, farm_keys *keys, fault *why) {
    if (options->enabled)
        return farm_keys_read(options->key_file, keys, why);
    uint8_t secret[FARM_KEY_SIZE];
    random_secure(secret, sizeof secret);
    farm_key_from_secret(&keys->items[0], secret);
    keys->count = 1;
    OPENSSL_cleanse(secret, sizeof secret);
    return true;
}

static bool add_tier(dcache *farm, second_tier *tier) {
    if (tier)
        farm->tiers[farm->tier_count++] = tier;
    return tier != NULL;
}

static bool open_tiers(dcache *farm, const farm_options *options, fault *why) {
    if (farm->uses_redis &&
        !add_tier(farm, redis_tier_open(&farm->host, options, &farm->keys, why)))
        return false;
    return !address_is_set(&options->listen) ||
           add_tier(farm, repository_tier_open(&farm->host, options, &farm->keys, why));
}

dcache *dcache_open(const farm_options *options, const char *node_name, farm_role role,
                    fault *why) {
    dcache *farm = NEW(dcache);
    snprintf(farm->name, sizeof farm->name, "%s", node_name);
    farm->advertised = options->advertise;
    farm->uses_redis = options->redis.count > 0;
    farm->is_in_farm = options->enabled;
    farm->opened_wall_ms = clock_wall_ms();
    farm->fixed = NEW(fixed_options);
    *farm->fixed = fixed_options_of(options);
    farm->staged = NEW(staged_reload);
    farm->waits.ack_ms = options->ack_wait_ms;
    farm->waits.lookup_ms = options->lookup_wait_ms;
    farm->waits.confirm_ms = options->confirm_wait_ms;
    farm->tier_summary.ready = !options->enabled;
    farm->tier_summary.state_room_bytes = SIZE_MAX;
    farm->tier_summary.has_repository = options->second_tier == SECOND_TIER_REPOSITORIES;
    farm->purge_ring = random_secure_u64();
    farm->host = (tier_host){.loop = loop_create(), .name = farm->name, .role = role};
    farm->host.id = random_secure_u64();
    farm->host.lookup_wait_ms = &farm->waits.lookup_ms;
    farm->host.table =
        table_create(options->memory_bytes, (uint32_t)random_secure_u64(), random_secure_u64());

    pthread_mutex_init(&farm->inbox_lock, NULL);
    pthread_mutex_init(&farm->clients_lock, NULL);
    pthread_mutex_init(&farm->report_lock, NULL);
    list_init(&farm->clients);
    subscriptions_init(&farm->subscriptions, &farm->advance);
    farm_thread_prepare(farm);
    farm->predecessors = predecessor_links_create(farm);
    farm->successor = successor_link_create(farm);

    if (read_keys(options, &farm->keys, why) && open_tiers(farm, options, why))
        return farm;
    dcache_close(farm);
    return NULL;
}

void dcache_start(dcache *farm) {
    farm->started = true;
    farm->thread = thread_start("farm", farm_thread_run, farm);
}

void dcache_close(dcache *farm) {
    if (!farm)
        return;
    ASSERT(list_is_empty(&farm->clients));
    if (farm->started) {
        task_post(&farm->stop);
        pthread_join(farm->thread, NULL);
    }
    successor_link_close(farm->successor);
    for (size_t i = 0; i < farm->tier_count; i++)
        farm->tiers[i]->methods->close(farm->tiers[i]);
    successor_link_destroy(farm->successor);
    predecessor_links_destroy(farm->predecessors);
    if (farm->journal.close)
        farm->journal.close(farm->journal.context);

    confirmations_abandon(farm);
    loop_task *tasks[] = {&farm->take_inbox,
                          &farm->take_keys,
                          &farm->advance,
                          &farm->stop,
                          &farm->refresh_tier_summary,
                          &farm->refresh_members,
                          &farm->wake_clients,
                          &farm->revoke_again};
    for (size_t i = 0; i < COUNT_OF(tasks); i++)
        task_cancel(tasks[i]);
    timer_stop(&farm->tick);
    loop_destroy(farm->host.loop);

    table_destroy(farm->host.table);
    subscriptions_free(&farm->subscriptions);
    buffer_free_secret(&farm->inbox);
    buffer_free(&farm->unsaved_answers);
    buffer_free(&farm->members);
    pthread_mutex_destroy(&farm->inbox_lock);
    pthread_mutex_destroy(&farm->clients_lock);
    pthread_mutex_destroy(&farm->report_lock);
    free(farm->fixed);
    memory_free_secret(farm->staged, sizeof *farm->staged);
    memory_free_secret(farm, sizeof *farm);
}

static void refuse_if(bool changed, config *file, const void *field, const char *key) {
    if (changed)
        config_fault(file, field,
                     "%s cannot change in a reload; restart the node instead, or upgrade it", key);
}

void dcache_check_reload(dcache *farm, config *file, const farm_options *options) {
    const fixed_options *old = farm->fixed, fresh = fixed_options_of(options);
    bool moved = !address_equal(&old->listen, &fresh.listen);
    refuse_if(moved, file, &options->listen, "farm.listen");
    refuse_if(!moved && !address_equal(&old->advertise, &fresh.advertise), file,
              &options->advertise, "farm.advertise");
    refuse_if(!address_equal(&old->multicast, &fresh.multicast), file, &options->multicast,
              "farm.multicast");
    refuse_if(old->second_tier != fresh.second_tier, file, &options->second_tier,
              "farm.second_tier");
    refuse_if(old->memory_bytes != fresh.memory_bytes, file, &options->memory_bytes, "farm.memory");
    refuse_if(old->receive_buffer_bytes != fresh.receive_buffer_bytes, file,
              &options->receive_buffer_bytes, "farm.receive_buffer");
    refuse_if(old->redis_digest != fresh.redis_digest, file, &options->redis,
              "farm.redis, with the other redis_ keys,");

    *farm->staged = (staged_reload){.ack_wait_ms = options->ack_wait_ms,
                                    .lookup_wait_ms = options->lookup_wait_ms,
                                    .confirm_wait_ms = options->confirm_wait_ms,
                                    .join_digest = fresh.join_digest};
    fault why;
    if (farm->tier_count > 0 && options->key_file &&
        !farm_keys_read(options->key_file, &farm->staged->keys, &why))
        config_fault(file, &options->key_file, "%s", why.text);
}

static void change_keys(dcache *farm, const farm_keys *keys) {
    size_t kept = 0;
    for (size_t i = 0; i < keys->count; i++)
        kept += farm_keys_find(&farm->keys, keys->items[i].id) != NULL;
    if (kept == keys->count && kept == farm->keys.count &&
        keys->items[0].id == farm->keys.items[0].id)
        return;
    if (kept == 0)
        log_warning("the key file shares no key with the one before, so members that lack the new "
                    "key are cut off; list both keys while the farm changes key");
    log_info("sealing with farm key %08x; %zu in the key file", keys->items[0].id, keys->count);

    pthread_mutex_lock(&farm->report_lock);
    farm->keys = *keys;
    farm->keys_are_new = true;
    pthread_mutex_unlock(&farm->report_lock);
    task_post(&farm->take_keys);
}

void dcache_reload(dcache *farm) {
    staged_reload *staged = farm->staged;
    farm->waits.ack_ms = staged->ack_wait_ms;
    farm->waits.lookup_ms = staged->lookup_wait_ms;
    farm->waits.confirm_ms = staged->confirm_wait_ms;
    if (staged->join_digest != farm->fixed->join_digest)
        log_info("farm.join has changed, and applies from the next start");
    farm->fixed->join_digest = staged->join_digest;
    if (staged->keys.count > 0)
        change_keys(farm, &staged->keys);
    farm_keys_wipe(&staged->keys);
}
