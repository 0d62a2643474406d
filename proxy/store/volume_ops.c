#include "proxy/store/volume_ops.h"

static slot append(volume *vol, segment_kind kind, const record *made) {
    return (slot){.kind = made->kind,
                  .place = volume_append(vol, kind, made),
                  .size = made->payload.size,
                  .check = slot_check(made)};
}

static void append_fragment(volume *vol, segment_kind kind, const store_key *key, span bytes) {
    record made = record_make(RECORD_FRAGMENT, key, bytes, vol->label.id);
    volume_lock(vol);
    directory_insert(&vol->index, key, append(vol, kind, &made));
    volume_unlock(vol);
}

/* Uses a copy of the fragment that is already on disk, if there is one. It is read back first,
 * since readers are about to depend on it and it may be damaged. The reuse counts as a hit, or
 * collection might drop the fragment just after a new name began to use it. */
static bool reuse_fragment(volume_set *set, const store_key *key, size_t size) {
    block *copy = volume_set_read_fragment(set, key, size);
    if (!copy)
        return false;
    block_release(copy);
    volume_set_credit(set, key);
    return true;
}

bool volume_put_fragment(collector *gc, const store_key *key, span bytes) {
    if (reuse_fragment(gc->set, key, bytes.size))
        return true;
    segment_kind kind = segment_kind_for(bytes.size);
    if (!collector_make_room(gc, kind, record_extent(bytes.size)))
        return false;
    append_fragment(gc->vol, kind, key, bytes);
    return true;
}

static bool has_body(const volume_set *set, const vector_item *item) {
    for (size_t i = 0; i < fragment_count(item->size); i++)
        if (!volume_set_may_hold(set, &item->keys[i]))
            return false;
    return true;
}

/* Keeps only the alternates that can be stored. `has_neighbour` says that the first one's body is
 * not on disk yet, and will be written with the vector. */
static void select_storable(const collector *gc, vector_record *vector, bool has_neighbour) {
    size_t count = 0;
    for (size_t i = 0; i < vector->count; i++)
        if ((i == 0 && has_neighbour) || has_body(gc->set, &vector->items[i]))
            vector->items[count++] = vector->items[i];
    vector->count = count;

    size_t most = MIN(gc->vol->segments.shape.segment_size - RECORD_HEADER_SIZE, PAYLOAD_MOST);
    while (vector->count > 0 && vector_size(vector) > most)
        vector->count--;
}

static void append_vector(volume *vol, const store_key *key, const vector_record *vector,
                          size_t neighbour_size) {
    buffer payload = {0};
    vector_encode(vector, &payload);
    record made = record_make(RECORD_VECTOR, key, buffer_span(&payload), vol->label.id);

    volume_lock(vol);
    slot added = append(vol, SEGMENT_MIXED, &made), old;
    added.shares = (uint8_t)vector->count;
    added.cost = vector->items[0].cost;
    if (neighbour_size > 0)
        added.read_extra =
            (uint8_t)((record_extent(neighbour_size) + READ_EXTRA_UNIT - 1) / READ_EXTRA_UNIT);
    if (directory_find(&vol->index, key, RECORD_VECTOR, &old)) {
        added.uses = old.uses;
        directory_replace(&vol->index, &old, added);
    } else {
        directory_insert(&vol->index, key, added);
    }
    volume_unlock(vol);
    buffer_free(&payload);
}

static void remove_vector(volume *vol, const store_key *key) {
    slot old;
    if (volume_lock_slot(vol, key, RECORD_VECTOR, &old)) {
        directory_remove(&vol->index, &old);
        volume_unlock(vol);
    }
}

static bool has_item(const vector_record *vector, const vector_item *item) {
    for (size_t i = 0; i < vector->count; i++)
        if (vector->items[i].identity == item->identity)
            return true;
    return false;
}

static void each_only_in(const vector_record *vector, const vector_record *other, volume_set *set,
                         void (*act)(volume_set *, const vector_item *)) {
    for (size_t i = 0; i < vector->count; i++)
        if (!has_item(other, &vector->items[i]))
            act(set, &vector->items[i]);
}

/* The caller must have made room, so that no collection runs between reading the old vector and
 * replacing it. */
static void replace_vector(collector *gc, const store_key *key, const vector_record *vector,
                           span neighbour) {
    volume *vol = gc->vol;
    vector_record old;
    volume_record read;
    bool had_old = volume_read(vol, key, RECORD_VECTOR, &read);
    if (!had_old || !vector_decode(read.found.payload, &old))
        old.count = 0;

    if (vector->count == 0)
        remove_vector(vol, key);
    else
        append_vector(vol, key, vector, neighbour.size);
    if (vector->count > 0 && neighbour.size > 0)
        append_fragment(vol, SEGMENT_MIXED, vector->items[0].keys, neighbour);

    /* Unshare the old vector's bodies before sharing the new one's. A body that was collected and
     * then stored again has a count that does not include the old vector; in the other order it
     * would lose the share that the new vector had just added. */
    each_only_in(&old, vector, gc->set, volume_set_unshare);
    each_only_in(vector, &old, gc->set, volume_set_share);
    each_only_in(&old, vector, gc->set, volume_set_tidy);
    if (had_old)
        block_release(read.holder);
}

/* `neighbour`, unless empty, is the whole first body, to be written right behind the vector. */
static bool write_vector(collector *gc, const store_key *key, const vector_record *wanted,
                         span neighbour) {
    vector_record vector = *wanted;
    select_storable(gc, &vector, neighbour.size > 0);
    size_t extent = record_extent(vector_size(&vector));
    if (neighbour.size > 0)
        extent += record_extent(neighbour.size);
    if (vector.count > 0 && !collector_make_room(gc, SEGMENT_MIXED, extent))
        vector.count = 0;
    replace_vector(gc, key, &vector, neighbour);
    return vector.count > 0;
}

bool volume_put_vector(collector *gc, const store_key *key, const vector_record *vector,
                       span tail) {
    if (tail.size == 0)
        return write_vector(gc, key, vector, tail);

    volume_set *set = gc->set;
    size_t count = fragment_count(vector->items[0].size);
    const store_key *tail_key = &vector->items[0].keys[count - 1];
    bool is_small = count == 1 && record_extent(vector_size(vector)) + record_extent(tail.size) <=
                                      READ_EXTRA_MOST * READ_EXTRA_UNIT;
    if (is_small && !volume_set_has_fragment(set, tail_key))
        return write_vector(gc, key, vector, tail);

    pin_table_add(&set->pins, tail_key, 1, true);
    bool stored = volume_put_fragment(gc, tail_key, tail);
    stored &= write_vector(gc, key, vector, SPAN(""));
    volume_set_unpin(set, tail_key, 1);
    return stored;
}

void volume_remove_outdated(collector *gc, const store_key *key, const vector_record *newer) {
    volume_record read;
    if (!volume_read(gc->vol, key, RECORD_VECTOR, &read))
        return;
    vector_record old;
    bool stays = vector_decode(read.found.payload, &old);
    for (size_t i = 0; stays && i < old.count; i++)
        stays = has_item(newer, &old.items[i]);
    block_release(read.holder);
    if (!stays)
        replace_vector(gc, key, &(vector_record){.count = 0}, SPAN(""));
}

/* Picks the slots that a clear removes. A slot holds too little of its key to look it up among the
 * pins. So if anything is pinned, fragments stay with their share counts zeroed, and collection
 * later drops those that are not pinned. */
static bool is_cleared(slot *candidate, void *context) {
    const bool *has_pins = context;
    candidate->shares = 0;
    return candidate->kind == RECORD_VECTOR || !*has_pins;
}

void volume_clear(collector *gc) {
    while (!volume_is_loaded(gc->vol))
        volume_load_more(gc->vol);
    bool has_pins = !pin_table_is_empty(&gc->set->pins);
    volume_sweep(gc->vol, is_cleared, &has_pins);
}

static bool find_neighbour(const volume *vol, const vector_record *vector,
                           const volume_record *read) {
    const vector_item *first = &vector->items[0];
    record next;
    bool found = fragment_count(first->size) == 1 && record_parse(read->after, &next) &&
                 next.kind == RECORD_FRAGMENT && key_equal(&next.key, first->keys) &&
                 next.payload.size == first->size && record_is_sound(&next, vol->label.id);
    if (found)
        read->holder->data += next.payload.data - read->holder->data;
    return found;
}

bool volume_load_vector(volume *vol, const store_key *key, span name, loaded_vector *loaded) {
    volume_record read;
    if (!volume_read(vol, key, RECORD_VECTOR, &read))
        return false;
    if (!vector_decode(read.found.payload, &loaded->vector) ||
        !span_equal(loaded->vector.name, name)) {
        block_release(read.holder);
        return false;
    }
    loaded->holder = read.holder;
    loaded->has_first_body = find_neighbour(vol, &loaded->vector, &read);
    return true;
}
