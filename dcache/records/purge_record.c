#include "dcache/records/purge_record.h"

#include "base/core/memory.h"

enum { FLOOR_SIZE = 8 + 8 + 4, TEXT_MOST_BYTES = RECORD_VALUE_MAX - (8 + 1) };

typedef struct ring_floor {
    hash_entry entry;
    uint64_t ring, number, until_ms;
} ring_floor;

bool purge_record_read(const record *item, purge_record *parsed) {
    cursor key = cursor_over(item->key), value = cursor_over(item->value);
    bool is_purge = cursor_integer(&key, 1) == TABLE_PURGES;
    parsed->ring = cursor_integer(&key, 8);
    parsed->number = cursor_integer(&value, 8);
    parsed->kind = (purge_kind)cursor_integer(&value, 1);
    parsed->text = value.rest;
    return is_purge && !key.failed && !value.failed;
}

span purge_record_floors(const record *item) {
    purge_record parsed;
    return purge_record_read(item, &parsed) && parsed.kind == PURGE_ALL ? parsed.text : SPAN("");
}

bool purge_floor_next(cursor *floors, purge_floor *floor) {
    floor->ring = cursor_integer(floors, 8);
    floor->number = cursor_integer(floors, 8);
    floor->keep_ms = cursor_integer(floors, 4);
    return !floors->failed;
}

static ring_floor *floor_of(const purge_floors *floors, uint64_t ring) {
    hash_entry *entry = hash_map_find(&floors->rings, span_make(&ring, sizeof ring));
    return entry ? CONTAINER_OF(entry, ring_floor, entry) : NULL;
}

void purge_floors_raise(purge_floors *floors, purge_floor floor, uint64_t now_ms) {
    ring_floor *known = floor_of(floors, floor.ring);
    if (!known) {
        known = NEW(ring_floor);
        known->ring = floor.ring;
        hash_map_insert(&floors->rings, &known->entry, span_make(&known->ring, sizeof known->ring));
    }
    if (floor.number > known->number) {
        known->number = floor.number;
        known->until_ms = now_ms + MIN(floor.keep_ms, RECORD_LIFETIME_MAX_MS);
    }
}

bool purge_floors_void(const purge_floors *floors, const record *item) {
    purge_record parsed;
    const ring_floor *floor =
        purge_record_read(item, &parsed) ? floor_of(floors, parsed.ring) : NULL;
    return floor && parsed.number <= floor->number;
}

void purge_floors_expire(purge_floors *floors, uint64_t now_ms) {
    HASH_MAP_EACH (entry, &floors->rings) {
        ring_floor *floor = CONTAINER_OF(entry, ring_floor, entry);
        if (floor->until_ms <= now_ms) {
            hash_map_remove(&floors->rings, entry);
            free(floor);
        }
    }
}

void purge_floors_write(const purge_floors *floors, uint64_t now_ms, buffer *text) {
    HASH_MAP_EACH (entry, &floors->rings) {
        const ring_floor *floor = CONTAINER_OF(entry, ring_floor, entry);
        if (floor->until_ms <= now_ms || buffer_size(text) + FLOOR_SIZE > TEXT_MOST_BYTES)
            continue;
        buffer_append_integer(text, floor->ring, 8);
        buffer_append_integer(text, floor->number, 8);
        buffer_append_integer(text, floor->until_ms - now_ms, 4);
    }
}

void purge_floors_free(purge_floors *floors) {
    purge_floors_expire(floors, UINT64_MAX);
    hash_map_free(&floors->rings);
}
