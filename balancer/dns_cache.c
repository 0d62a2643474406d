#include "balancer/dns_cache.h"

#include "base/core/memory.h"

typedef struct name_entry {
    list link;
    dns_cache *book;
    endpoint name;
    uint64_t interval_ms;
    name_watch *follower;
    resolved addresses;
    bool is_wanted;
} name_entry;

static name_entry *entry_find(const dns_cache *book, const endpoint *name) {
    LIST_EACH (link, &book->entries) {
        name_entry *entry = CONTAINER_OF(link, name_entry, link);
        if (entry->name.port == name->port && strcmp(entry->name.host, name->host) == 0)
            return entry;
    }
    return NULL;
}

static void entry_resolved(void *context, const resolved *addresses) {
    name_entry *entry = context;
    entry->addresses = *addresses;
    task_defer(entry->book->changed);
}

static void entry_want(dns_cache *book, const endpoint *name, uint64_t interval_ms) {
    name_entry *entry = entry_find(book, name);
    if (!entry) {
        entry = NEW(name_entry);
        entry->book = book;
        entry->name = *name;
        list_push_back(&book->entries, &entry->link);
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
        name_watch_start(book->changed->loop, name, interval_ms, entry_resolved, entry);
}

/* Also clears the marks of those that stay. */
static void entries_sweep(dns_cache *book) {
    LIST_EACH (link, &book->entries) {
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

void dns_cache_init(dns_cache *book, loop_task *changed) {
    book->changed = changed;
    list_init(&book->entries);
}

void dns_cache_follow(dns_cache *book, const balancer_options *options) {
    for (size_t i = 0; i < options->backends.count; i++) {
        const backend_options *row = &options->backends.items[i];
        entry_want(book, &row->address, options->resolve_interval_ms);
        if (row->health.target)
            entry_want(book, &row->health.at, options->resolve_interval_ms);
    }
    entries_sweep(book);
}

const resolved *dns_cache_addresses(const dns_cache *book, const endpoint *name) {
    const name_entry *entry = entry_find(book, name);
    ASSERT(entry);
    return &entry->addresses;
}

bool dns_cache_is_waiting(const dns_cache *book) {
    LIST_EACH (link, &book->entries) {
        const name_entry *entry = CONTAINER_OF(link, name_entry, link);
        if (entry->addresses.count == 0 && !name_watch_has_tried(entry->follower))
            return true;
    }
    return false;
}

void dns_cache_free(dns_cache *book) {
    entries_sweep(book);
}
