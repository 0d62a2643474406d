/* The `farm` section of the config. */
#pragma once

#include "dcache/tier/redis_options.h"

typedef enum second_tier_choice { SECOND_TIER_AUTO, SECOND_TIER_REPOSITORIES } second_tier_choice;

typedef struct farm_options {
    bool enabled; /* false on a single node, which has neither `listen` nor `redis` */
    const char *key_file;
    address listen;    /* no address if the node knows only Redis */
    address advertise; /* where others reach this node; `listen` unless given */
    ARRAY_OF(endpoint) join;
    address multicast; /* no address for unicast */
    second_tier_choice second_tier;
    uint64_t memory_bytes, receive_buffer_bytes;
    uint64_t ack_wait_ms, lookup_wait_ms, confirm_wait_ms;
    redis_servers redis;
    const char *redis_user, *redis_password_file;
    redis_tls_options redis_tls;
    redis_sentinel_options redis_sentinel;
    uint64_t redis_replicas;
    /* Not a config key. A proxy that is named after its host sets it, to differ from others on that
     * host. */
    address serves_at;
} farm_options;

extern const option_table farm_option_table;

/* Loads the section, given or not, and reads the files that it names as a start would. */
void farm_options_load(config *file, farm_options *options);
