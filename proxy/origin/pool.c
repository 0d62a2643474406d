#include "proxy/origin/pool.h"

#include <math.h>
#include <xxhash.h>

/* A server is chosen only if none of an earlier rank is left. */
typedef enum server_rank {
    RANK_UP,
    RANK_BACKUP_UP,
    RANK_PAUSED,
    RANK_BACKUP_PAUSED,
    RANK_UNUSABLE
} server_rank;

typedef struct candidate {
    origin_server *server;
    server_rank rank;
    uint64_t weight, active;
    size_t origin_index;
} candidate;

/* Goes through the servers that a request may still try. */
typedef struct pool_walk {
    const origin_pool *pool;
    const pool_history *history;
    uint64_t now_ms;
    size_t origins_begun;
    origin_server *next;
    bool looking_up, primary_looking_up, any_address;
} pool_walk;

static bool was_tried(const pool_history *history, const origin_server *server) {
    for (size_t i = 0; i < history->count; i++)
        if (history->tried[i] == server)
            return true;
    return false;
}

static bool is_backup(const origin_pool *pool, size_t index) {
    return pool->urls && pool->urls[index].is_backup;
}

static origin_server *walk_next_server(pool_walk *walk) {
    while (!walk->next && walk->origins_begun < walk->pool->count) {
        size_t index = walk->origins_begun++;
        /* Read first: a look-up publishes its servers before it sets this. */
        bool looking_up = !walk->pool->items[index]->was_looked_up;
        walk->looking_up |= looking_up;
        walk->primary_looking_up |= looking_up && !is_backup(walk->pool, index);
        walk->next = walk->pool->items[index]->servers;
    }
    origin_server *server = walk->next;
    walk->next = server ? server->next : NULL;
    return server;
}

static bool walk_next(pool_walk *walk, candidate *found) {
    for (origin_server *server; (server = walk_next_server(walk));) {
        walk->any_address = true;
        if (!server->present || server->fails_checks || was_tried(walk->history, server))
            continue;
        const origin_pool *pool = walk->pool;
        size_t index = walk->origins_begun - 1;
        server_rank rank = origin_server_is_up(server, walk->now_ms) ? RANK_UP : RANK_PAUSED;
        *found =
            (candidate){server, rank + is_backup(pool, index),
                        pool->urls ? MAX(pool->urls[index].weight, 1) : 1, server->active, index};
        return true;
    }
    return false;
}

static pool_verdict conclude(const pool_walk *walk, const candidate *best, origin_server **chosen) {
    /* A backup is not for the moment after a start, when the others' names are still unknown. */
    bool is_early =
        best->rank == RANK_BACKUP_UP && walk->primary_looking_up && walk->history->count == 0;
    *chosen = is_early ? NULL : best->server;
    if (*chosen)
        return POOL_CHOSEN;
    return walk->looking_up    ? POOL_LOOKING_UP
           : walk->any_address ? POOL_EXHAUSTED
                               : POOL_UNRESOLVED;
}

/* ---- By load ---- */

/* Negative if `a` is the better choice. */
static int compare_loads(const candidate *a, const candidate *b) {
    if (a->rank != b->rank)
        return a->rank < b->rank ? -1 : 1;
    uint64_t load_a = a->active * b->weight, load_b = b->active * a->weight;
    return (load_a > load_b) - (load_a < load_b);
}

/* Smooth weighted round robin among the servers that are as loaded as `least`: each gains its
 * weight in credit, and the one with the most pays for all. */
static void share_by_weight(pool_walk walk, size_t worker_index, candidate *least) {
    server_worker_state *richest = NULL;
    const candidate level = *least;
    int64_t total = 0;
    for (candidate next; walk_next(&walk, &next);) {
        if (compare_loads(&next, &level) > 0)
            continue;
        server_worker_state *state = &next.server->per_worker[worker_index];
        state->credit += (int64_t)next.weight;
        total += (int64_t)next.weight;
        if (!richest || state->credit > richest->credit) {
            richest = state;
            *least = next;
        }
    }
    if (richest)
        richest->credit -= total;
}

pool_verdict pool_choose(const origin_pool *pool, const pool_history *history, size_t worker_index,
                         uint64_t now_ms, origin_server **chosen) {
    const pool_walk start = {.pool = pool, .history = history, .now_ms = now_ms};
    pool_walk walk = start;
    candidate best = {.rank = RANK_UNUSABLE};
    bool has_weights = false;
    for (candidate next; walk_next(&walk, &next);) {
        has_weights |= next.weight > 1;
        int order = best.server ? compare_loads(&next, &best) : -1;
        if (order < 0 || (order == 0 && next.server->per_worker[worker_index].last_turn <
                                            best.server->per_worker[worker_index].last_turn))
            best = next;
    }
    if (has_weights)
        share_by_weight(start, worker_index, &best);
    return conclude(&walk, &best, chosen);
}

/* ---- By hash ---- */

/* Weighted rendezvous hashing: the highest score wins, which it does for a share of the keys that
 * is in proportion to its weight. Proxies of different versions must agree, so this must never
 * change. */
double pool_hash_score(const origin_url *url, span key) {
    uint64_t seed = XXH3_64bits_withSeed(key.data, key.size, url->at.port);
    uint64_t hash = XXH3_64bits_withSeed(url->at.host, strlen(url->at.host), seed);
    double fraction = ((double)(hash >> 12) + 0.5) / 0x1p52;
    return (double)MAX(url->weight, 1) / -log(fraction);
}

static uint64_t address_score(origin_server *server, span key) {
    address at = origin_server_address(server);
    span host = address_host_bytes(&at);
    return XXH3_64bits_withSeed(host.data, host.size, XXH3_64bits(key.data, key.size));
}

pool_verdict pool_choose_by_hash(const origin_pool *pool, const pool_history *history, span key,
                                 uint64_t now_ms, origin_server **chosen) {
    pool_walk walk = {.pool = pool, .history = history, .now_ms = now_ms};
    candidate best = {.rank = RANK_UNUSABLE};
    double best_score = 0;
    for (candidate next; walk_next(&walk, &next);) {
        if (next.rank > best.rank)
            continue;
        double score = pool_hash_score(&pool->urls[next.origin_index], key);
        if (next.rank < best.rank ||
            (next.origin_index == best.origin_index
                 ? address_score(next.server, key) > address_score(best.server, key)
                 : score > best_score)) {
            best = next;
            best_score = score;
        }
    }
    return conclude(&walk, &best, chosen);
}
