#include "balancer/dns_cache.h"

#include "base/core/memory.h"

typedef struct name_entry {
    list link;
    dns_cache *cache;
    endpoint name;
    uint64_t interval_ms;
    name_watch *follower;
    resolved addresses;
    bool is_wanted;
} name_entry;

static name_entry *entry_find(const dns_cache *cache, const endpoint *name) {
    LIST_EACH (link, &cache->entries) {
        name_entry *entry = CONTAINER_OF(link, name_entry, link);
        if (entry->name.port == name->port && strcmp(entry->name.host, name->host) == 0)
            return entry;
    }
    return NULL;
}

static void entry_resolved(void *context, const resolved *addresses) {
    name_entry *entry = context;
    entry->addresses = *addresses;
    task_defer(entry->cache->changed);
}

static void entry_want(dns_cache *cache, const endpoint *name, uint64_t interval_ms) {
    name_entry *entry = entry_find(cache, name);
    if (!entry) {
        entry = NEW(name_entry);
        entry->cache = cache;
        entry->name = *name;
        list_push_back(&cache->entries, &entry->link);
        /* A numeric host is known at once, so that a reload has taken effect when it returns. */
        if (address_from_host(&entry->addresses.items[0], span_of(name->host), name->port))
            entry->addresses.count = 1;
    }
    entry->is_wanted = true;
    if (entry->interval_ms == interval_ms)
        return;
    if (entry->follower)
        name_watch_stop(entry->follower);
    entry->interval_ms = interval_ms;
    entry->follower =
        name_watch_start(cache->changed->loop, name, interval_ms, entry_resolved, entry);
}

/* Frees the entries that are not marked `is_wanted`, and clears that mark on the others. */
static void entries_sweep(dns_cache *cache) {
    LIST_EACH (link, &cache->entries) {
        name_entry *entry = CONTAINER_OF(link, name_entry, link);
        if (entry->is_wanted) {
            entry->is_wanted = false;
        } else {
            name_watch_stop(entry->follower);
            list_remove(link);
            free(entry);
        }
    }
}

void dns_cache_init(dns_cache *cache, loop_task *changed) {
    cache->changed = changed;
    list_init(&cache->entries);
}

void dns_cache_follow(dns_cache *cache, const balancer_options *options) {
    for (size_t i = 0; i < options->backends.count; i++) {
        const backend_options *row = &options->backends.items[i];
        entry_want(cache, &row->address, options->resolve_interval_ms);
        if (row->health.target)
            entry_want(cache, &row->health.at, options->resolve_interval_ms);
    }
    entries_sweep(cache);
}

const resolved *dns_cache_addresses(const dns_cache *cache, const endpoint *name) {
    const name_entry *entry = entry_find(cache, name);
    ASSERT(entry);
    return &entry->addresses;
}

bool dns_cache_is_waiting(const dns_cache *cache) {
    LIST_EACH (link, &cache->entries) {
        const name_entry *entry = CONTAINER_OF(link, name_entry, link);
        if (entry->addresses.count == 0 && !name_watch_has_tried(entry->follower))
            return true;
    }
    return false;
}

void dns_cache_free(dns_cache *cache) {
    entries_sweep(cache);
}
