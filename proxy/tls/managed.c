#include "proxy/tls/managed.h"

#include "base/core/memory.h"
#include "proxy/tls/staple.h"

#include <pthread.h>
#include <time.h>

typedef struct item {
    hash_entry entry;
    credential slots[TLS_MANAGED_SLOTS]; /* an empty one has no leaf */
    bool was_put[TLS_MANAGED_SLOTS];
    staple staple;
    char key[];
} item;

struct tls_managed {
    pthread_rwlock_t lock;
    hash_map hosts;   /* a wildcard is keyed from its dot on */
    hash_map staples; /* by the leaf's signature, which needs no hashing to be unique */
};

tls_managed *tls_managed_create(void) {
    tls_managed *managed = NEW(tls_managed);
    pthread_rwlockattr_t attributes; /* or steady handshakes could keep a renewal out */
    pthread_rwlockattr_init(&attributes);
    pthread_rwlockattr_setkind_np(&attributes, PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP);
    pthread_rwlock_init(&managed->lock, &attributes);
    pthread_rwlockattr_destroy(&attributes);
    return managed;
}

static item *item_find(const hash_map *map, span key) {
    hash_entry *found = hash_map_find(map, key);
    return found ? CONTAINER_OF(found, item, entry) : NULL;
}

static item *item_obtain(hash_map *map, span key) {
    item *found = item_find(map, key);
    if (found)
        return found;
    item *added = memory_zeroed(1, sizeof *added + key.size);
    hash_map_insert(map, &added->entry,
                    span_make(memcpy(added->key, key.data, key.size), key.size));
    return added;
}

static void item_drop(hash_map *map, item *dropped) {
    hash_map_remove(map, &dropped->entry);
    for (size_t i = 0; i < TLS_MANAGED_SLOTS; i++)
        credential_free(&dropped->slots[i]);
    staple_free(&dropped->staple);
    free(dropped);
}

static void drop_all(hash_map *map) {
    HASH_MAP_EACH (at, map)
        item_drop(map, CONTAINER_OF(at, item, entry));
    hash_map_free(map);
}

void tls_managed_free(tls_managed *managed) {
    drop_all(&managed->hosts);
    drop_all(&managed->staples);
    pthread_rwlock_destroy(&managed->lock);
    free(managed);
}

static span host_key(const char *host) {
    return span_after(span_of(host), host[0] == '*');
}

void tls_managed_put(tls_managed *managed, const char *host, size_t slot,
                     const credential *served) {
    ASSERT(slot < TLS_MANAGED_SLOTS);
    pthread_rwlock_wrlock(&managed->lock);
    item *place = item_obtain(&managed->hosts, host_key(host));
    credential_free(&place->slots[slot]);
    place->slots[slot] = credential_share(served);
    place->was_put[slot] = true;
    pthread_rwlock_unlock(&managed->lock);
}

void tls_managed_sweep(tls_managed *managed) {
    pthread_rwlock_wrlock(&managed->lock);
    HASH_MAP_EACH (at, &managed->hosts) {
        item *place = CONTAINER_OF(at, item, entry);
        bool is_used = false;
        for (size_t i = 0; i < TLS_MANAGED_SLOTS; i++) {
            if (!place->was_put[i])
                credential_free(&place->slots[i]);
            is_used |= place->was_put[i];
            place->was_put[i] = false;
        }
        if (!is_used)
            item_drop(&managed->hosts, place);
    }
    pthread_rwlock_unlock(&managed->lock);
}

bool tls_managed_use(tls_managed *managed, span name, const char *otherwise, SSL *connection) {
    span rest = name;
    span wildcard = span_after(name, span_cut(&rest, '.').size);
    const span keys[] = {name, wildcard, host_key(otherwise)};
    pthread_rwlock_rdlock(&managed->lock);
    const item *found = NULL;
    for (size_t i = 0; !found && i < COUNT_OF(keys); i++)
        found = item_find(&managed->hosts, keys[i]);
    bool has_any = false;
    for (size_t i = 0; found && i < TLS_MANAGED_SLOTS; i++)
        has_any |= found->slots[i].leaf && credential_use(&found->slots[i], connection);
    pthread_rwlock_unlock(&managed->lock);
    return has_any;
}

static span staple_key(const X509 *leaf) {
    const ASN1_BIT_STRING *signature;
    X509_get0_signature(&signature, NULL, leaf);
    return span_make(ASN1_STRING_get0_data(signature), (size_t)ASN1_STRING_length(signature));
}

void tls_managed_put_staple(tls_managed *managed, const X509 *leaf, span response,
                            int64_t stale_s) {
    pthread_rwlock_wrlock(&managed->lock);
    item *place = item_obtain(&managed->staples, staple_key(leaf));
    staple_free(&place->staple);
    if (response.size > 0)
        place->staple =
            (staple){span_make(memory_copy(response.data, response.size), response.size), stale_s};
    else
        item_drop(&managed->staples, place);
    pthread_rwlock_unlock(&managed->lock);
}

bool tls_managed_use_staple(tls_managed *managed, SSL *connection) {
    const X509 *leaf = SSL_get_certificate(connection);
    pthread_rwlock_rdlock(&managed->lock);
    const item *found = leaf ? item_find(&managed->staples, staple_key(leaf)) : NULL;
    bool is_used = found && staple_use(&found->staple, connection);
    pthread_rwlock_unlock(&managed->lock);
    return is_used;
}
