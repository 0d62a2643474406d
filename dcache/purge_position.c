#include "dcache/purge_position.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "dcache/records/record.h"

#include <xxhash.h>

enum { FORMAT_VERSION = 1 };

typedef struct ring_window {
    hash_entry entry;
    uint64_t ring, highest, last_seen_wall_ms;
    uint8_t awaited[PURGE_RING / 8]; /* by slot: its number is at most `highest`, and is unseen */
    size_t awaited_count;
} ring_window;

static bool is_awaited(const ring_window *window, uint64_t number) {
    return window->awaited[number % PURGE_RING / 8] >> (number % 8) & 1;
}

static void set_awaited(ring_window *window, uint64_t number, bool awaited) {
    if (is_awaited(window, number) == awaited)
        return;
    window->awaited[number % PURGE_RING / 8] ^= (uint8_t)(1U << number % 8);
    window->awaited_count += awaited ? 1 : SIZE_MAX;
}

static ring_window *window_for(purge_position *position, uint64_t ring) {
    hash_entry *entry = hash_map_find(&position->rings, span_make(&ring, sizeof ring));
    if (entry)
        return CONTAINER_OF(entry, ring_window, entry);
    ring_window *window = NEW(ring_window);
    window->ring = ring;
    hash_map_insert(&position->rings, &window->entry, span_make(&window->ring, sizeof ring));
    return window;
}

/* Moves the window up to `number`. True if an unseen number falls out of it. */
static bool window_slide(ring_window *window, uint64_t number) {
    uint64_t steps = number - window->highest;
    bool lost = steps > PURGE_RING;
    for (uint64_t back = 0; back < MIN(steps, PURGE_RING); back++) {
        lost |= is_awaited(window, number - back);
        set_awaited(window, number - back, back > 0);
    }
    window->highest = number;
    return lost;
}

purge_news purge_position_note(purge_position *position, uint64_t ring, uint64_t number,
                               uint64_t wall_ms) {
    ring_window *window = window_for(position, ring);
    window->last_seen_wall_ms = wall_ms;
    if (number > window->highest)
        return window_slide(window, number) ? PURGE_NEW_AFTER_GAP : PURGE_NEW;
    if (window->highest - number >= PURGE_RING || !is_awaited(window, number))
        return PURGE_SEEN_BEFORE;
    set_awaited(window, number, false);
    return PURGE_NEW;
}

void purge_position_cover(purge_position *position, uint64_t ring, uint64_t number,
                          uint64_t wall_ms) {
    ring_window *window = window_for(position, ring);
    window->last_seen_wall_ms = wall_ms;
    window->highest = MAX(window->highest, number);
    for (uint64_t back = window->highest - number; back < PURGE_RING && window->awaited_count > 0;
         back++)
        set_awaited(window, window->highest - back, false);
}

uint64_t purge_position_digest(const purge_position *position) {
    uint64_t sum = position->history;
    HASH_MAP_EACH (entry, &position->rings) {
        const ring_window *window = CONTAINER_OF(entry, ring_window, entry);
        size_t awaited_size = window->awaited_count > 0 ? sizeof window->awaited : 0;
        const uint64_t parts[] = {htobe64(window->ring), htobe64(window->highest)};
        sum +=
            XXH3_64bits_withSeed(parts, sizeof parts, XXH3_64bits(window->awaited, awaited_size));
    }
    return MAX(sum, 1);
}

static bool has_run_out(uint64_t since_wall_ms, uint64_t wall_ms) {
    return wall_ms > since_wall_ms && wall_ms - since_wall_ms > RECORD_LIFETIME_MAX_MS;
}

static void forget_rings(purge_position *position, uint64_t wall_ms) {
    HASH_MAP_EACH (entry, &position->rings) {
        ring_window *window = CONTAINER_OF(entry, ring_window, entry);
        if (has_run_out(window->last_seen_wall_ms, wall_ms)) {
            hash_map_remove(&position->rings, entry);
            free(window);
        }
    }
}

void purge_position_save(purge_position *position, uint64_t wall_ms, buffer *out) {
    forget_rings(position, wall_ms);
    buffer_append_integer(out, FORMAT_VERSION, 1);
    buffer_append_integer(out, wall_ms, 8);
    buffer_append_integer(out, position->history, 8);
    buffer_append_integer(out, position->rings.count, 4);
    HASH_MAP_EACH (entry, &position->rings) {
        const ring_window *window = CONTAINER_OF(entry, ring_window, entry);
        size_t awaited_size = window->awaited_count > 0 ? sizeof window->awaited : 0;
        buffer_append_integer(out, window->ring, 8);
        buffer_append_integer(out, window->highest, 8);
        buffer_append_integer(out, window->last_seen_wall_ms, 8);
        buffer_append_integer(out, awaited_size, 2);
        buffer_append(out, span_make(window->awaited, awaited_size));
    }
}

static void load_window(purge_position *position, cursor *at) {
    ring_window *window = window_for(position, cursor_integer(at, 8));
    window->highest = cursor_integer(at, 8);
    window->last_seen_wall_ms = cursor_integer(at, 8);
    span awaited = span_first(cursor_vector(at, 2), sizeof window->awaited);
    for (size_t slot = 0; slot < 8 * awaited.size; slot++)
        set_awaited(window, slot, (uint8_t)awaited.data[slot / 8] >> (slot % 8) & 1);
}

bool purge_position_load(purge_position *position, span saved, uint64_t wall_ms) {
    cursor at = cursor_over(saved);
    if (cursor_integer(&at, 1) != FORMAT_VERSION || has_run_out(cursor_integer(&at, 8), wall_ms))
        return false;
    position->history = cursor_integer(&at, 8);
    for (uint64_t left = cursor_integer(&at, 4); left > 0 && !at.failed; left--)
        load_window(position, &at);
    if (!at.failed && at.rest.size == 0)
        return true;
    purge_position_free(position);
    return false;
}

void purge_position_free(purge_position *position) {
    HASH_MAP_EACH (entry, &position->rings)
        free(CONTAINER_OF(entry, ring_window, entry));
    hash_map_free(&position->rings);
    *position = (purge_position){0};
}
