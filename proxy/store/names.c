#include "proxy/store/names.h"
#include "proxy/store/ram_tier.h"

#include "base/telemetry/metrics.h"
#include "proxy/store/disk_tier.h"

typedef enum lookup_outcome { LOOKUP_MEMORY, LOOKUP_DISK, LOOKUP_MISS } lookup_outcome;
static const char *const outcome_names[] = {"memory", "disk", "miss"};
METRIC_COUNTER_BY(lookups, METRICS_PROXY, "tlsfarm_store_lookups_total",
                  "Names looked up in the store, by where they were found.", "outcome",
                  outcome_names);

/* One name with its slice locked, from name_lock to name_unlock. */
typedef struct locked_name {
    store *owner;
    store_key key;
    span name;
    open_slice *slice;
    entry *listed;  /* held; may be outdated by a clear, or another name's with the same key */
    entry *present; /* `listed` if it speaks for this name, or else NULL */
    entry *added;   /* held; what has taken its place */
} locked_name;

static locked_name name_lock(store *owner, store_key key, span name) {
    locked_name at = {.owner = owner, .key = key, .name = name};
    at.slice = open_directory_lock(&owner->names, &at.key);
    open_item *item = open_slice_find(at.slice, &at.key);
    at.listed = item ? CONTAINER_OF(item, entry, item) : NULL;
    if (at.listed && entry_is_current(at.listed) && span_equal(at.listed->vector.name, name))
        at.present = at.listed;
    return at;
}

static void name_unlock(locked_name *at) {
    open_slice_unlock(at->slice);
    if (at->added && (at->listed || at->added->vector.count > 0))
        ram_tier_admit(at->owner->ram, at->added, at->listed);
    entry_release(at->added);
    entry_release(at->listed);
}

static void name_list(locked_name *at, const entry_draft *draft) {
    at->added = entry_create(at->owner, &at->key, draft);

    /* Keep the generation of the entry that the alternates were copied from, so that a clear that
     * has happened since then applies to them too. */
    if (at->present)
        at->added->generation = at->present->generation;
    open_slice_put(at->slice, &at->added->item);
}

/* `written`, if not NULL, is an object whose last fragment has yet to go to the disk. */
static void name_change(locked_name *at, const entry_draft *draft, store_object *written) {
    name_list(at, draft);
    if (at->owner->disk)
        disk_tier_write_vector(at->owner->disk, at->added, written);
}

/* Not zeroed whole: a draft is large, and this is on the path of every miss. */
static void draft_start(entry_draft *draft, span name) {
    draft->name = name;
    draft->count = 0;
}

static void draft_add_kept(entry_draft *draft, const entry *old, store_filter *keep,
                           void *context) {
    for (size_t i = 0; old && keep && i < old->vector.count; i++)
        if (keep(&old->alternates[i], context))
            entry_draft_add(draft, old->alternates[i], old->details[i]);
}

void names_add(store_object *written, uint64_t size, span name, const store_version *version,
               alternate_details details) {
    store *owner = written->owner;
    memory_budget_make_room(&owner->memory, sizeof(entry) + name.size + version->metadata.size);
    memory_budget_prefault(&owner->memory);

    /* Lock the name before readers get the last byte. One that asks for the name again at once then
     * waits for the lock, and finds the new entry. */
    locked_name at = name_lock(owner, written->home, name);
    pthread_mutex_lock(&written->lock);
    written->size = size;
    written->state = OBJECT_WHOLE;
    atomic_store_explicit(&written->resident, written->to_memory, memory_order_release);
    pthread_mutex_unlock(&written->lock);
    store_object *shared = object_share(written);

    entry_draft draft;
    draft_start(&draft, name);
    entry_draft_add(&draft, (store_alternate){version->metadata, shared, size}, details);
    draft_add_kept(&draft, at.present, version->keep, version->context);
    name_change(&at, &draft, written);
    name_unlock(&at);
    store_object_release(shared);
}

bool store_refresh(store *objects, const store_entry *vector, const store_alternate *alternate,
                   span metadata) {
    const entry *source = entry_of(vector);
    uint64_t identity = source->details[alternate - source->alternates].identity;
    memory_budget_make_room(&objects->memory, metadata.size);

    locked_name at = name_lock(objects, source->item.key, vector->name);
    entry_draft draft;
    draft_start(&draft, vector->name);
    bool found = false;
    for (size_t i = 0; at.present && i < at.present->vector.count; i++) {
        entry_draft_add(&draft, at.present->alternates[i], at.present->details[i]);
        if (draft.details[i].identity == identity) {
            draft.alternates[i].metadata = metadata;
            found = true;
        }
    }
    if (found)
        name_change(&at, &draft, NULL);
    name_unlock(&at);
    return found;
}

void store_prune(store *objects, const store_entry *vector, store_filter *keep, void *context) {
    locked_name at = name_lock(objects, entry_of(vector)->item.key, vector->name);
    entry_draft draft;
    draft_start(&draft, vector->name);
    draft_add_kept(&draft, at.present, keep, context);
    if (at.present && draft.count < at.present->vector.count)
        name_change(&at, &draft, NULL);
    name_unlock(&at);
}

void store_remove(store *objects, span name) {
    locked_name at = name_lock(objects, key_of_name(&objects->secret, name), name);
    if (at.present || (objects->disk && disk_tier_may_hold(objects->disk, &at.key))) {
        entry_draft draft;
        draft_start(&draft, name);
        name_change(&at, &draft, NULL);
    }
    name_unlock(&at);
}

void names_loaded(entry *placeholder, entry *loaded) {
    store *owner = placeholder->owner;
    if (loaded)
        memory_budget_make_room(&owner->memory, 0);

    open_slice *slice = open_directory_lock(&owner->names, &placeholder->item.key);
    if (loaded && entry_is_current(placeholder)) {
        loaded->generation = placeholder->generation;
        open_slice_put(slice, &loaded->item);
    } else {
        loaded = NULL; /* the name has changed since the read began */
    }
    placeholder->loading = false;
    for (list *link; (link = list_pop_front(&placeholder->waiters)) != NULL;) {
        store_lookup *lookup = CONTAINER_OF(link, store_lookup, link);
        lookup->found = loaded ? &entry_hold(loaded)->vector : NULL;
        task_post(lookup->waiter);
    }
    open_slice_unlock(slice);

    if (loaded)
        ram_tier_admit(owner->ram, loaded, NULL);
}

static bool is_available(const store_alternate *alternate, void *unused) {
    (void)unused;
    return object_is_available(alternate->object);
}

static bool is_intact(const entry *found) {
    for (size_t i = 0; i < found->vector.count; i++)
        if (!object_is_available(found->alternates[i].object))
            return false;
    return true;
}

static void on_timeout(loop_timer *self) {
    task_defer(CONTAINER_OF(self, store_lookup, timeout)->waiter);
}

static entry *list_placeholder(locked_name *at) {
    entry_draft draft;
    draft_start(&draft, at->name);
    name_list(at, &draft);
    at->added->loading = true;
    return at->added;
}

/* Joins the read of this name from the disk, starting it if need be. Unlocks. */
static bool wait_for_disk(locked_name *at, store_lookup *lookup, loop_task *waiter) {
    disk_tier *disk = at->owner->disk;
    entry *placeholder = at->present;
    if (!placeholder && disk && disk_tier_may_find(disk, &at->key)) {
        placeholder = list_placeholder(at);
        disk_tier_load(disk, placeholder);
    }

    bool waits = placeholder && placeholder->loading;
    if (waits) {
        *lookup = (store_lookup){.slice = at->slice, .waiter = waiter};
        list_push_back(&placeholder->waiters, &lookup->link);
    }
    name_unlock(at);
    if (waits) {
        timer_init(&lookup->timeout, waiter->loop, on_timeout);
        timer_set(&lookup->timeout, at->owner->disk_timeout_ms);
    }
    return waits;
}

/* Ends a look-up's wait. With `only_if_answered`, does so only if the disk has answered. Returns
 * whether the wait has ended. */
static bool end_wait(store_lookup *lookup, bool only_if_answered) {
    open_slice_lock(lookup->slice);
    bool ends = !only_if_answered || !list_is_linked(&lookup->link);
    if (ends)
        list_remove(&lookup->link);
    open_slice_unlock(lookup->slice);
    if (ends)
        timer_stop(&lookup->timeout);
    return ends;
}

static void count_hit(store *objects, entry *found, bool was_read) {
    metric_add_at(&lookups, was_read ? LOOKUP_DISK : LOOKUP_MEMORY, 1);
    if (objects->disk)
        disk_tier_credit(objects->disk, found);
    if (was_read)
        return;
    s3fifo_hit(&found->rank);
    if (!atomic_load_explicit(&found->in_ram_tier, memory_order_relaxed))
        ram_tier_admit(objects->ram, found, NULL);
}

/* With `lookup` NULL, looks in memory alone. */
static store_result find(store *objects, store_key key, span name, store_lookup *lookup,
                         loop_task *waiter, entry **found) {
    for (;;) {
        locked_name at = name_lock(objects, key, name);
        if (!at.present || at.present->vector.count == 0) {
            if (lookup)
                return wait_for_disk(&at, lookup, waiter) ? STORE_WAIT : STORE_MISSING;
            name_unlock(&at);
            return STORE_MISSING;
        }
        open_slice_unlock(at.slice);
        if (is_intact(at.present)) {
            *found = at.present;
            return STORE_FOUND;
        }

        /* Collection has dropped an alternate's body. Remove that alternate, and look again. */
        store_prune(objects, &at.present->vector, is_available, NULL);
        entry_release(at.present);
    }
}

store_result store_find(store *objects, span name, store_lookup *lookup, loop_task *waiter,
                        const store_entry **found) {
    bool was_read = lookup->slice != NULL;
    if (was_read && !end_wait(lookup, timer_is_set(&lookup->timeout)))
        return STORE_WAIT;

    /* What was read is held until here, but the name is looked up afresh: it may have changed. */
    const store_entry *loaded = lookup->found;
    if (was_read)
        *lookup = (store_lookup){0};
    entry *hit = NULL;
    store_result result = find(objects, key_of_name(&objects->secret, name), name,
                               was_read ? NULL : lookup, waiter, &hit);
    if (loaded)
        store_entry_release(loaded);

    if (result == STORE_FOUND) {
        count_hit(objects, hit, was_read);
        *found = &hit->vector;
    } else if (result == STORE_MISSING) {
        metric_add_at(&lookups, LOOKUP_MISS, 1);
    }
    return result;
}

void store_lookup_cancel(store_lookup *lookup) {
    if (!lookup->slice)
        return;
    end_wait(lookup, false);
    if (lookup->found)
        store_entry_release(lookup->found);
    *lookup = (store_lookup){0};
}

const store_entry *store_peek(store *objects, span name) {
    entry *hit = NULL;
    find(objects, key_of_name(&objects->secret, name), name, NULL, NULL, &hit);
    return hit ? &hit->vector : NULL;
}

entry *names_load_now(store *owner, const store_key *key, span name) {
    locked_name at = name_lock(owner, *key, name);
    bool is_in_memory = at.present != NULL;
    entry *held = entry_hold(is_in_memory ? at.present : list_placeholder(&at));
    name_unlock(&at);
    if (is_in_memory)
        return held;
    entry *loaded = disk_tier_load_now(held);
    entry_release(held);
    return loaded;
}
