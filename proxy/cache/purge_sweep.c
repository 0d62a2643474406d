#include "proxy/cache/purge_sweep.h"

#include "proxy/cache/key.h"
#include "proxy/cache/variant.h"

/* A turn ends with the part in which it has seen this many names. */
#define TURN_NAMES 4096

typedef struct sweep_turn {
    store *objects;
    const purge_log *log;
    span host, target; /* of the name at hand */
} sweep_turn;

static bool is_spared(const store_alternate *alternate, void *context) {
    const sweep_turn *turn = context;
    variant stored;
    return !variant_read(&stored, alternate->metadata) ||
           purge_log_judge(turn->log, stored.stamp, turn->host, turn->target, stored.tags) !=
               PURGE_MATCHED;
}

static void sweep_name(const store_entry *entry, void *context) {
    sweep_turn *turn = context;
    arena pool = {0};
    bool is_intact = true;
    if (key_split_name(&pool, entry->name, &turn->host, &turn->target))
        for (size_t i = 0; is_intact && i < entry->count; i++)
            is_intact = is_spared(&entry->alternates[i], turn);
    if (!is_intact)
        store_prune(turn->objects, entry, is_spared, turn);
    arena_free(&pool);
}

void purge_sweep_advance(purge_sweep *sweep, store *objects, const purge_log *log) {
    sweep_turn turn = {.objects = objects, .log = log};
    for (size_t seen = 0; seen < TURN_NAMES && sweep->parts_left > 0; sweep->parts_left--) {
        seen += store_visit(objects, sweep->next_part, sweep_name, &turn);
        sweep->next_part = (sweep->next_part + 1) % STORE_PARTS;
    }
}
