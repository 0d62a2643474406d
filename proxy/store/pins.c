#include "proxy/store/pins.h"

#include "base/core/memory.h"

typedef struct pin {
    hash_entry link;
    store_key key;
    uint32_t count;
    bool unshared;
} pin;

void pin_table_init(pin_table *table) {
    *table = (pin_table){.lock = PTHREAD_MUTEX_INITIALIZER};
}

void pin_table_free(pin_table *table) {
    ASSERT(table->pins.count == 0);
    hash_map_free(&table->pins);
    pthread_mutex_destroy(&table->lock);
}

static pin *find(const pin_table *table, const store_key *key) {
    hash_entry *link = hash_map_find(&table->pins, key_span(key));
    return link ? CONTAINER_OF(link, pin, link) : NULL;
}

void pin_table_add(pin_table *table, const store_key *keys, size_t count, bool unshared) {
    pthread_mutex_lock(&table->lock);
    for (size_t i = 0; i < count; i++) {
        pin *found = find(table, &keys[i]);
        if (!found) {
            found = NEW(pin);
            found->key = keys[i];
            hash_map_insert(&table->pins, &found->link, key_span(&found->key));
        }
        found->count++;
        found->unshared |= unshared;
    }
    pthread_mutex_unlock(&table->lock);
}

bool pin_table_remove(pin_table *table, const store_key *key) {
    pthread_mutex_lock(&table->lock);
    pin *found = find(table, key);
    ASSERT(found);
    bool was_last = --found->count == 0;
    bool unshared = was_last && found->unshared;
    if (was_last) {
        hash_map_remove(&table->pins, &found->link);
        free(found);
        table->released_count++;
    }
    pthread_mutex_unlock(&table->lock);
    return unshared;
}

bool pin_table_has(pin_table *table, const store_key *key, bool unshared) {
    pthread_mutex_lock(&table->lock);
    pin *found = find(table, key);
    if (found)
        found->unshared |= unshared;
    pthread_mutex_unlock(&table->lock);
    return found != NULL;
}

bool pin_table_is_empty(pin_table *table) {
    pthread_mutex_lock(&table->lock);
    bool empty = table->pins.count == 0;
    pthread_mutex_unlock(&table->lock);
    return empty;
}
