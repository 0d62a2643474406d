#include "proxy/store/arena_map.h"

#include "base/core/memory.h"

#define SAMPLE_SIZE 64
#define SPARSE_SHARE 4 /* nearly empty is less than one part in this many */

static void move(arena_map *map, arena_row *row, arena_state state) {
    list_remove(&row->link);
    map->counts[row->state]--;
    row->state = state;
    row->since = ++map->changes;
    list_push_back(&map->in_state[state], &row->link);
    map->counts[state]++;
}

static size_t first_in(const arena_map *map, arena_state state) {
    if (map->counts[state] == 0)
        return ARENA_NONE;
    return (size_t)(CONTAINER_OF(map->in_state[state].next, arena_row, link) - map->rows);
}

void arena_map_init(arena_map *map, pool_shape shape) {
    *map = (arena_map){.shape = shape, .counts = {[ARENA_FREE] = shape.arena_count}};
    map->rows = memory_zeroed(shape.arena_count, sizeof *map->rows);
    for (size_t state = 0; state < ARENA_STATES; state++)
        list_init(&map->in_state[state]);
    for (size_t i = 0; i < shape.arena_count; i++)
        list_push_back(&map->in_state[ARENA_FREE], &map->rows[i].link);
}

void arena_map_free(arena_map *map) {
    free(map->rows);
}

void arena_map_gain(arena_map *map, uint64_t place, size_t extent) {
    arena_row *row = &map->rows[place / map->shape.arena_size];
    row->live_bytes += (uint32_t)extent;
    map->live_bytes += extent;
    if (row->state != ARENA_OPEN && row->state != ARENA_CLOSED) /* while loading */
        move(map, row, ARENA_CLOSED);
}

void arena_map_lose(arena_map *map, uint64_t place, size_t extent) {
    arena_row *row = &map->rows[place / map->shape.arena_size];
    extent = MIN(extent, row->live_bytes);
    row->live_bytes -= (uint32_t)extent;
    map->live_bytes -= extent;
    if (row->live_bytes == 0 && row->state == ARENA_CLOSED)
        move(map, row, ARENA_EMPTIED);
}

/* Writing goes round the pool, so the oldest arenas mostly follow the free ones. */
void arena_map_guess_ages(arena_map *map) {
    size_t start = map->counts[ARENA_FREE] ? first_in(map, ARENA_FREE) : 0;
    for (size_t i = 0; i < map->shape.arena_count; i++) {
        arena_row *row = &map->rows[(start + i) % map->shape.arena_count];
        move(map, row, row->state);
    }
}

bool arena_map_is_older(const arena_map *map, uint64_t place, uint64_t other) {
    uint64_t since = map->rows[place / map->shape.arena_size].since;
    uint64_t other_since = map->rows[other / map->shape.arena_size].since;
    return since != other_since ? since < other_since : place < other;
}

size_t arena_map_open(arena_map *map) {
    size_t number = first_in(map, ARENA_FREE);
    if (number != ARENA_NONE)
        move(map, &map->rows[number], ARENA_OPEN);
    return number;
}

void arena_map_close(arena_map *map, size_t number) {
    arena_row *row = &map->rows[number];
    move(map, row, row->live_bytes > 0 ? ARENA_CLOSED : ARENA_EMPTIED);
}

void arena_map_empty(arena_map *map, size_t number) {
    arena_map_lose(map, number * map->shape.arena_size, map->rows[number].live_bytes);
}

void arena_map_shift(arena_map *map, arena_state from, arena_state to) {
    while (map->counts[from] > 0)
        move(map, &map->rows[first_in(map, from)], to);
}

size_t arena_map_spare(const arena_map *map) {
    return map->counts[ARENA_FREE] + map->counts[ARENA_EMPTIED] + map->counts[ARENA_LEAVING];
}

size_t arena_map_choose(arena_map *map, bool *is_sparse) {
    size_t chosen = first_in(map, ARENA_CLOSED);
    uint64_t least_bytes = map->shape.arena_size / SPARSE_SHARE;
    *is_sparse = false;
    for (size_t i = 0; i < SAMPLE_SIZE; i++) {
        map->sample_at = (map->sample_at + 1) % map->shape.arena_count;
        const arena_row *row = &map->rows[map->sample_at];
        if (row->state == ARENA_CLOSED && row->live_bytes < least_bytes) {
            chosen = map->sample_at;
            least_bytes = row->live_bytes;
            *is_sparse = true;
        }
    }
    return chosen;
}
