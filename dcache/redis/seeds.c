#include "dcache/redis/seeds.h"

#include "base/core/memory.h"
#include "dcache/redis/transport.h"

typedef struct seed {
    redis_seeds *all;
    endpoint name;
    name_watch *follower;
    resolved addresses;
} seed;

struct redis_seeds {
    redis_seed_found *found;
    void *context;
    size_t count;
    seed items[];
};

redis_seeds *redis_seeds_create(const redis_servers *servers, redis_seed_found *found,
                                void *context) {
    redis_seeds *seeds = memory_zeroed(1, sizeof *seeds + servers->count * sizeof(seed));
    *seeds = (redis_seeds){.found = found, .context = context, .count = servers->count};
    for (size_t i = 0; i < seeds->count; i++)
        seeds->items[i] = (seed){.all = seeds, .name = servers->items[i].at};
    return seeds;
}

static void on_addresses(void *context, const resolved *answer) {
    seed *server = context;
    server->addresses = *answer;
    for (size_t i = 0; i < answer->count; i++)
        server->all->found(server->all->context, &(redis_location){server->name, answer->items[i]});
}

void redis_seeds_start(redis_seeds *seeds, event_loop *loop) {
    for (seed *server = seeds->items; server < seeds->items + seeds->count; server++)
        server->follower =
            name_watch_start(loop, &server->name, REDIS_NAME_INTERVAL_MS, on_addresses, server);
}

void redis_seeds_free(redis_seeds *seeds) {
    for (size_t i = 0; i < seeds->count; i++)
        if (seeds->items[i].follower)
            name_watch_stop(seeds->items[i].follower);
    free(seeds);
}

bool redis_seeds_have(const redis_seeds *seeds, const redis_location *where) {
    for (size_t i = 0; i < seeds->count; i++) {
        const resolved *known = &seeds->items[i].addresses;
        for (size_t j = 0; j < known->count; j++)
            if (address_equal(&known->items[j], &where->at))
                return true;
    }
    return false;
}

size_t redis_seeds_unresolved_count(const redis_seeds *seeds) {
    size_t count = 0;
    for (size_t i = 0; i < seeds->count; i++)
        count += seeds->items[i].addresses.count == 0;
    return count;
}

bool redis_seeds_have_tried(const redis_seeds *seeds) {
    for (size_t i = 0; i < seeds->count; i++)
        if (!name_watch_has_tried(seeds->items[i].follower))
            return false;
    return true;
}

const char *redis_seeds_first_host(const redis_seeds *seeds) {
    return seeds->items[0].name.host;
}
