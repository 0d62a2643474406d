#include "proxy/store/segment_map.h"

#include "base/core/memory.h"

#define SAMPLE_SIZE 64
#define SPARSE_SHARE 4 /* nearly empty: under 1/N of it is live */

static void move(segment_map *map, segment_info *row, segment_state state) {
    list_remove(&row->link);
    map->counts[row->state]--;
    row->state = state;
    row->since = ++map->changes;
    list_push_back(&map->in_state[state], &row->link);
    map->counts[state]++;
}

static size_t first_in(const segment_map *map, segment_state state) {
    if (map->counts[state] == 0)
        return SEGMENT_NONE;
    return (size_t)(CONTAINER_OF(map->in_state[state].next, segment_info, link) - map->rows);
}

void segment_map_init(segment_map *map, volume_shape shape) {
    *map = (segment_map){.shape = shape, .counts = {[SEGMENT_FREE] = shape.segment_count}};
    map->rows = memory_zeroed(shape.segment_count, sizeof *map->rows);
    for (size_t state = 0; state < SEGMENT_STATES; state++)
        list_init(&map->in_state[state]);
    for (size_t i = 0; i < shape.segment_count; i++)
        list_push_back(&map->in_state[SEGMENT_FREE], &map->rows[i].link);
}

void segment_map_free(segment_map *map) {
    free(map->rows);
}

void segment_map_gain(segment_map *map, uint64_t place, size_t extent) {
    segment_info *row = &map->rows[place / map->shape.segment_size];
    row->live_bytes += (uint32_t)extent;
    map->live_bytes += extent;
    if (row->state != SEGMENT_OPEN && row->state != SEGMENT_CLOSED) /* while loading */
        move(map, row, SEGMENT_CLOSED);
}

void segment_map_lose(segment_map *map, uint64_t place, size_t extent) {
    segment_info *row = &map->rows[place / map->shape.segment_size];
    extent = MIN(extent, row->live_bytes);
    row->live_bytes -= (uint32_t)extent;
    map->live_bytes -= extent;
    if (row->live_bytes == 0 && row->state == SEGMENT_CLOSED)
        move(map, row, SEGMENT_EMPTIED);
}

/* Segments are written in a circle, so the oldest are usually those just after the free ones. */
void segment_map_guess_ages(segment_map *map) {
    size_t start = map->counts[SEGMENT_FREE] ? first_in(map, SEGMENT_FREE) : 0;
    for (size_t i = 0; i < map->shape.segment_count; i++) {
        segment_info *row = &map->rows[(start + i) % map->shape.segment_count];
        move(map, row, row->state);
    }
}

bool segment_map_is_older(const segment_map *map, uint64_t place, uint64_t other) {
    uint64_t since = map->rows[place / map->shape.segment_size].since;
    uint64_t other_since = map->rows[other / map->shape.segment_size].since;
    return since != other_since ? since < other_since : place < other;
}

size_t segment_map_open(segment_map *map) {
    size_t number = first_in(map, SEGMENT_FREE);
    if (number != SEGMENT_NONE)
        move(map, &map->rows[number], SEGMENT_OPEN);
    return number;
}

void segment_map_close(segment_map *map, size_t number) {
    segment_info *row = &map->rows[number];
    move(map, row, row->live_bytes > 0 ? SEGMENT_CLOSED : SEGMENT_EMPTIED);
}

void segment_map_empty(segment_map *map, size_t number) {
    segment_map_lose(map, number * map->shape.segment_size, map->rows[number].live_bytes);
}

void segment_map_renew(segment_map *map, size_t number) {
    if (map->rows[number].state == SEGMENT_CLOSED)
        move(map, &map->rows[number], SEGMENT_CLOSED);
}

void segment_map_shift(segment_map *map, segment_state from, segment_state to) {
    while (map->counts[from] > 0)
        move(map, &map->rows[first_in(map, from)], to);
}

size_t segment_map_spare(const segment_map *map) {
    return map->counts[SEGMENT_FREE] + map->counts[SEGMENT_EMPTIED] + map->counts[SEGMENT_FREEING];
}

size_t segment_map_choose(segment_map *map, bool *is_sparse) {
    size_t chosen = first_in(map, SEGMENT_CLOSED);
    uint64_t least_bytes = map->shape.segment_size / SPARSE_SHARE;
    *is_sparse = false;
    for (size_t i = 0; i < SAMPLE_SIZE; i++) {
        map->sample_at = (map->sample_at + 1) % map->shape.segment_count;
        const segment_info *row = &map->rows[map->sample_at];
        if (row->state == SEGMENT_CLOSED && row->live_bytes < least_bytes) {
            chosen = map->sample_at;
            least_bytes = row->live_bytes;
            *is_sparse = true;
        }
    }
    return chosen;
}
