#include "proxy/origin/pool.h"

#include "base/random.h"

static const uint64_t PAUSED_COST = UINT64_C(1) << 62;

static bool was_tried(const pool_history *history, const origin_server *server) {
    for (size_t i = 0; i < history->count; i++)
        if (history->tried[i] == server)
            return true;
    return false;
}

pool_verdict pool_choose(const origin_pool *pool, const pool_history *history, uint64_t turn,
                         uint64_t now_ms, origin_server **chosen) {
    enum { MOST_TIED = 64 };
    origin_server *tied[MOST_TIED];
    size_t tied_count = 0;
    uint64_t least_cost = UINT64_MAX;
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
            if (cost < least_cost) {
                least_cost = cost;
                tied_count = 0;
            }
            if (cost != least_cost)
                continue;
            /* Past the array's end, keep a fair sample. */
            size_t place =
                tied_count < MOST_TIED
                    ? tied_count
                    : random_below(&(random_sequence){turn << 16 ^ tied_count}, tied_count + 1);
            if (place < MOST_TIED)
                tied[place] = server;
            tied_count++;
        }
    }
    if (tied_count == 0)
        return looking_up ? POOL_LOOKING_UP : any_address ? POOL_EXHAUSTED : POOL_UNRESOLVED;
    *chosen = tied[tied_count == 1 ? 0 : turn % MIN(tied_count, MOST_TIED)];
    return POOL_CHOSEN;
}
