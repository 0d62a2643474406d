#include "proxy/acme/store.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/telemetry/log.h"
#include "proxy/acme/folder.h"
#include "proxy/acme/x509.h"

enum { RECHECK_MS = 60000, SAVE_RETRY_MS = 5000 };

typedef struct item {
    hash_entry entry;
    acme_record_key key;
    acme_stored stored; /* with no value, it is forgotten, and waits for its file to be removed */
    bool is_saved;
    bool needs_comparing; /* with the table's record */
} item;

typedef struct file_change {
    acme_record_key key;
    span text;
} file_change;

/* The job's while it runs. */
typedef struct saving {
    acme_job job;
    acme_folder folder;
    ARRAY_OF(file_change) changes;
    size_t done_count;
    memory_arena arena;
} saving;

struct acme_store {
    dcache *farm;
    dcache_client *client;
    bool is_alone;
    loop_task *changed;
    dcache_subscription *subscription;
    hash_map items;
    bool certificates_changed;
    bool cannot_open, cannot_write; /* the folder, at the last try */
    uint64_t recheck_at_ms, save_at_ms;
    acme_folder folder;
    saving saver;

    pthread_mutex_t changed_keys_lock;
    hash_map changed_keys; /* of items that have only a key */
};

static item *item_find(const hash_map *items, const acme_record_key *key) {
    hash_entry *found = hash_map_find(items, acme_record_key_span(key));
    return found ? CONTAINER_OF(found, item, entry) : NULL;
}

static item *item_obtain(hash_map *items, const acme_record_key *key) {
    item *found = item_find(items, key);
    if (found)
        return found;
    item *added = NEW(item);
    added->key = *key;
    added->is_saved = true; /* there is nothing to save yet */
    hash_map_insert(items, &added->entry, acme_record_key_span(&added->key));
    return added;
}

static void item_clear(item *known) {
    json_decref(known->stored.value);
    credential_free(&known->stored.certificate);
    known->stored.value = NULL;
}

static void item_drop(hash_map *items, item *known) {
    hash_map_remove(items, &known->entry);
    item_clear(known);
    free(known);
}

static void drop_all(hash_map *items) {
    HASH_MAP_EACH (at, items)
        item_drop(items, CONTAINER_OF(at, item, entry));
    hash_map_free(items);
}

static bool is_certificate(const acme_record_key *key) {
    return key->bytes[1] == ACME_CERTIFICATE;
}

static bool is_outdated(const json_t *value) {
    uint64_t until_ms = member_number(value, "until");
    return until_ms > 0 && until_ms < clock_wall_ms();
}

static bool load_certificate(credential *loaded, const json_t *value) {
    const json_t *listed = json_object_get(value, "hosts");
    const char *names[ACME_MOST_NAMES];
    option_texts hosts = {names, 0};
    for (size_t i = 0; i < MIN(json_array_size(listed), COUNT_OF(names)); i++)
        if (json_string_length(json_array_get(listed, i)) > 1)
            names[hosts.count++] = json_string_value(json_array_get(listed, i));
    fault why;
    if (acme_certificate_load(loaded, member_text(value, "key"), member_text(value, "chain"),
                              &hosts, &why))
        return true;
    log_limited(LOG_ERROR, "acme: ignoring a stored certificate: %s", why.text);
    credential_free(loaded);
    return false;
}

/* Takes over `value`. True if it is now the item's. */
static bool item_offer(acme_store *store, item *known, json_t *value) {
    credential loaded = {0};
    if (member_number(value, "stamp") <= member_number(known->stored.value, "stamp") ||
        is_outdated(value) || (is_certificate(&known->key) && !load_certificate(&loaded, value))) {
        json_decref(value);
        return false;
    }
    item_clear(known);
    known->stored = (acme_stored){value, loaded};
    known->is_saved = false;
    store->certificates_changed |= is_certificate(&known->key);
    return true;
}

/* The table forgets a record after 30 days, so one that has used half of that is written again. */
static void item_compare_with_table(acme_store *store, item *known) {
    record found;
    json_t *theirs = acme_record_read(store->farm, &known->key);
    uint64_t their_stamp = member_number(theirs, "stamp");
    item_offer(store, known, theirs);
    if (!dcache_is_ready(store->farm)) /* the farm may have a newer one yet */
        return;
    known->needs_comparing = false;
    bool is_fresh = dcache_read(store->farm, acme_record_key_span(&known->key), &found, NULL) &&
                    found.ttl_ms > RECORD_LIFETIME_MAX_MS / 2;
    const json_t *ours = known->stored.value;
    if (ours && (!is_fresh || their_stamp < member_number(ours, "stamp")))
        acme_record_write(store->client, &known->key, ours);
}

static void on_record(void *context, const dcache_change *change) {
    acme_store *store = context;
    acme_record_key key;
    if (!acme_record_key_from_name(&key, span_after(change->item.key, 1)))
        return;
    pthread_mutex_lock(&store->changed_keys_lock);
    item_obtain(&store->changed_keys, &key);
    pthread_mutex_unlock(&store->changed_keys_lock);
    task_post(store->changed);
}

static void take_changed_keys(acme_store *store) {
    pthread_mutex_lock(&store->changed_keys_lock);
    HASH_MAP_EACH (at, &store->changed_keys)
        item_obtain(&store->items, &CONTAINER_OF(at, item, entry)->key)->needs_comparing = true;
    drop_all(&store->changed_keys);
    store->changed_keys = (hash_map){0};
    pthread_mutex_unlock(&store->changed_keys_lock);
}

static void write_changes(acme_job *job) {
    saving *saver = CONTAINER_OF(job, saving, job);
    for (; saver->done_count < saver->changes.count; saver->done_count++) {
        const file_change *change = &saver->changes.items[saver->done_count];
        fault why;
        if (!acme_folder_write(&saver->folder, &change->key, change->text, &why)) {
            log_limited(LOG_ERROR, "acme: %s; a restart may lose certificates", why.text);
            return;
        }
    }
}

static void finish_saving(acme_store *store) {
    saving *saver = &store->saver;
    if (saver->changes.count == 0)
        return;
    job_join(&saver->job);
    store->cannot_write = saver->done_count < saver->changes.count;
    store->save_at_ms = store->cannot_write ? clock_monotonic_ms() + SAVE_RETRY_MS : 0;
    for (size_t i = saver->done_count; i < saver->changes.count; i++)
        item_obtain(&store->items, &saver->changes.items[i].key)->is_saved = false;
    arena_free_secret(&saver->arena);
    explicit_bzero(saver, sizeof *saver);
}

static void begin_saving(acme_store *store) {
    saving *saver = &store->saver;
    HASH_MAP_EACH (at, &store->items) {
        item *known = CONTAINER_OF(at, item, entry);
        if (known->is_saved)
            continue;
        if (!saver->changes.items)
            saver->changes.items =
                arena_alloc(&saver->arena, store->items.count * sizeof(file_change));
        const json_t *value = known->stored.value;
        size_t size = value ? json_dumpb(value, NULL, 0, JSON_COMPACT) : 0;
        char *text = arena_alloc(&saver->arena, size + 1);
        if (value)
            json_dumpb(value, text, size, JSON_COMPACT);
        saver->changes.items[saver->changes.count++] = (file_change){known->key, {text, size}};
        known->is_saved = true;
    }
    if (saver->changes.count == 0)
        return;
    saver->folder = store->folder;
    if (!job_start(&saver->job, write_changes, store->changed))
        finish_saving(store);
}

static void recheck_all(acme_store *store) {
    HASH_MAP_EACH (at, &store->items) {
        item *known = CONTAINER_OF(at, item, entry);
        known->needs_comparing = true;
        if (!known->stored.value && known->is_saved) {
            item_drop(&store->items, known);
        } else if (is_outdated(known->stored.value)) {
            item_clear(known);
            known->is_saved = false;
            store->certificates_changed |= is_certificate(&known->key);
        }
    }
}

bool acme_store_update(acme_store *store) {
    uint64_t now_ms = clock_monotonic_ms();
    if (now_ms >= store->recheck_at_ms) {
        store->recheck_at_ms = now_ms + RECHECK_MS;
        recheck_all(store);
    }
    take_changed_keys(store);
    HASH_MAP_EACH (at, &store->items)
        if (CONTAINER_OF(at, item, entry)->needs_comparing)
            item_compare_with_table(store, CONTAINER_OF(at, item, entry));
    if (store->saver.job.has_ended)
        finish_saving(store);
    if (!store->saver.job.loop && store->folder.key_count > 0 && now_ms >= store->save_at_ms)
        begin_saving(store);
    bool certificates_changed = store->certificates_changed;
    store->certificates_changed = false;
    return certificates_changed;
}

static void on_file(void *context, const acme_record_key *key, json_t *value, bool is_current) {
    acme_store *store = context;
    item *known = item_obtain(&store->items, key);
    known->needs_comparing = true;
    bool is_wanted = !is_outdated(value);
    if (item_offer(store, known, value))
        known->is_saved = is_current;
    else if (!known->stored.value)
        known->is_saved = is_wanted; /* one that is only unusable here stays on disk */
}

bool acme_store_use_folder(acme_store *store, const char *path, fault *why) {
    acme_folder next;
    bool done = acme_folder_open(&next, path, store->is_alone ? NULL : store->farm, why);
    bool is_new = done && (strcmp(next.path, store->folder.path) != 0 ||
                           next.keys[0].id != store->folder.keys[0].id ||
                           next.key_count > store->folder.key_count);
    if (done)
        store->folder = next;
    explicit_bzero(&next, sizeof next);
    store->cannot_open = !done;
    if (!is_new)
        return done;
    finish_saving(store);
    HASH_MAP_EACH (at, &store->items) {
        item *known = CONTAINER_OF(at, item, entry);
        known->is_saved &= !known->stored.value;
    }
    acme_folder_read(&store->folder, on_file, store);
    return true;
}

acme_store *acme_store_create(dcache *farm, dcache_client *client, bool is_alone,
                              loop_task *changed) {
    acme_store *store = NEW(acme_store);
    *store = (acme_store){.farm = farm, .client = client, .is_alone = is_alone, .changed = changed};
    pthread_mutex_init(&store->changed_keys_lock, NULL);
    store->subscription = dcache_subscribe(farm, TABLE_ACME, on_record, store);
    return store;
}

void acme_store_free(acme_store *store) {
    if (!store)
        return;
    dcache_unsubscribe(store->subscription);
    finish_saving(store);
    store->save_at_ms = 0;
    acme_store_update(store);
    finish_saving(store);
    drop_all(&store->items);
    drop_all(&store->changed_keys);
    pthread_mutex_destroy(&store->changed_keys_lock);
    memory_free_secret(store, sizeof *store);
}

const acme_stored *acme_store_find(const acme_store *store, acme_record_kind kind,
                                   const acme_id *id) {
    acme_record_key key = acme_record_key_make(kind, id);
    const item *found = item_find(&store->items, &key);
    return found && found->stored.value ? &found->stored : NULL;
}

void acme_store_each_certificate(const acme_store *store,
                                 void (*visit)(void *context, const acme_stored *stored),
                                 void *context) {
    HASH_MAP_EACH (at, &store->items)
        if (CONTAINER_OF(at, item, entry)->stored.certificate.leaf)
            visit(context, &CONTAINER_OF(at, item, entry)->stored);
}

bool acme_store_is_failing(const acme_store *store) {
    return store->cannot_open || store->cannot_write;
}
