#include "proxy/origin/pool.h"

static const uint64_t PAUSED_COST = UINT64_C(1) << 62;

static bool was_tried(const pool_history *history, const origin_server *server) {
    for (size_t i = 0; i < history->count; i++)
        if (history->tried[i] == server)
            return true;
    return false;
}

pool_verdict pool_choose(const origin_pool *pool, const pool_history *history, size_t worker_index,
                         uint64_t now_ms, origin_server **chosen) {
    uint64_t least_cost = UINT64_MAX, earliest_turn = 0;
    *chosen = NULL;
    bool looking_up = false, any_address = false;

    for (size_t i = 0; i < pool->count; i++) {
        /* Read first: a look-up publishes its servers before it sets this. */
        looking_up |= !pool->items[i]->was_looked_up;
        for (origin_server *server = pool->items[i]->servers; server; server = server->next) {
            any_address = true;
            if (!server->present || server->fails_checks || was_tried(history, server))
                continue;
            uint64_t cost =
                server->active + (origin_server_is_up(server, now_ms) ? 0 : PAUSED_COST);
            uint64_t turn = server->per_worker[worker_index].last_turn;
            if (cost < least_cost || (cost == least_cost && turn < earliest_turn)) {
                least_cost = cost;
                earliest_turn = turn;
                *chosen = server;
            }
        }
    }
    if (*chosen)
        return POOL_CHOSEN;
    return looking_up ? POOL_LOOKING_UP : any_address ? POOL_EXHAUSTED : POOL_UNRESOLVED;
}
