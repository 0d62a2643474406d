#include "proxy/store/entry.h"

static size_t padded(size_t size) {
    return (size + 7) & ~(size_t)7;
}

/* Copies `bytes` to `*room` and moves that on, keeping it aligned. */
static span copy_into(char **room, span bytes) {
    span copy = {*room, bytes.size};
    if (bytes.size > 0)
        memcpy(*room, bytes.data, bytes.size);
    *room += padded(bytes.size);
    return copy;
}

void entry_draft_add(entry_draft *draft, store_alternate alternate, alternate_details details) {
    if (draft->count < STORE_ALTERNATES_MOST) {
        draft->alternates[draft->count] = alternate;
        draft->details[draft->count++] = details;
    }
}

entry *entry_create(store *owner, const store_key *key, const entry_draft *draft) {
    size_t size = sizeof(entry) + padded(draft->name.size);
    for (size_t i = 0; i < draft->count; i++)
        size += sizeof(store_alternate) + sizeof(alternate_details) +
                padded(draft->alternates[i].metadata.size);

    entry *made = memory_alloc(size);
    *made = (entry){
        .item = {.key = *key, .references = 1},
        .vector = {.alternates = made->alternates, .count = draft->count},
        .owner = owner,
        .generation = atomic_load(&owner->generation),
        .rank = {.hash = key_half(key, 0), .weight = size},
        .allocated_bytes = size,
        .details = (alternate_details *)(void *)&made->alternates[draft->count],
    };
    list_init(&made->waiters);

    char *room = (char *)&made->details[draft->count];
    made->vector.name = copy_into(&room, draft->name);
    for (size_t i = 0; i < draft->count; i++) {
        store_alternate *alternate = &made->alternates[i];
        *alternate = draft->alternates[i];
        alternate->metadata = copy_into(&room, alternate->metadata);
        made->details[i] = draft->details[i];
        made->rank.weight += object_weight(alternate->object);
        store_object_hold(alternate->object);
    }
    memory_budget_charge(&owner->memory, size);
    return made;
}

entry *entry_from_record(store *owner, const store_key *key, const vector_record *stored,
                         block *first_body) {
    entry_draft draft;
    draft.name = stored->name;
    draft.count = 0;
    for (size_t i = 0; i < stored->count; i++) {
        const vector_item *item = &stored->items[i];
        store_object *object = object_from_keys(owner, key, item->size, item->keys);
        if (i == 0 && first_body)
            object_offer_fragment(object, 0, first_body);
        entry_draft_add(&draft, (store_alternate){item->metadata, object, item->size},
                        (alternate_details){item->identity, item->cost});
    }

    entry *made = entry_create(owner, key, &draft);
    for (size_t i = 0; i < draft.count; i++)
        store_object_release(draft.alternates[i].object);
    return made;
}

void entry_to_record(const entry *source, vector_record *stored) {
    stored->name = source->vector.name;
    stored->count = source->vector.count;
    for (size_t i = 0; i < stored->count; i++)
        stored->items[i] = (vector_item){
            .metadata = source->alternates[i].metadata,
            .identity = source->details[i].identity,
            .cost = source->details[i].cost,
            .size = source->alternates[i].size,
            .keys = source->alternates[i].object->keys,
        };
}

void entry_release(entry *held) {
    if (!held || !open_item_release(&held->owner->names, &held->item))
        return;
    for (size_t i = 0; i < held->vector.count; i++)
        store_object_release(held->alternates[i].object);
    memory_budget_refund(&held->owner->memory, held->allocated_bytes);
    free(held);
}

void store_entry_hold(const store_entry *vector) {
    entry_hold(entry_of(vector));
}

void store_entry_release(const store_entry *vector) {
    entry_release(entry_of(vector));
}
