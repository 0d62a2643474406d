#include "proxy/tls/keyring.h"

#include "base/core/memory.h"
#include "base/system/file.h"
#include "base/telemetry/log.h"

#include <stdatomic.h>
#include <time.h>

typedef enum item_kind { ITEM_CERTIFICATE, ITEM_REQUIRING_POLICY, ITEM_OPTIONAL_POLICY } item_kind;

typedef struct item {
    atomic_size_t holders; /* keyrings: one may be freed while another thread fills the next */
    uint64_t stamp;        /* of its files, from before they were read */
    item_kind kind;
    union {
        served_certificate served;
        client_policy policy;
    };
} item;

typedef struct slot {
    hash_entry entry;
    item *held; /* NULL after a fault */
    char key[]; /* the kind in one byte, then each path with a NUL; an absent one is empty */
} slot;

/* A request for one certificate or client policy. */
typedef struct item_request {
    keyring_loading *job;
    item_kind kind;
    const tls_site_options *site;
    size_t index;
    const item *earlier; /* what the same files held before a renewal */
} item_request;

static void item_release(item *held) {
    if (!held || --held->holders > 0)
        return;
    if (held->kind == ITEM_CERTIFICATE) {
        credential_free(&held->served.credential);
        staple_free(&held->served.staple);
    } else {
        client_policy_free(&held->policy);
    }
    free(held);
}

void keyring_free(keyring *filled) {
    HASH_MAP_EACH (at, &filled->slots) {
        slot *place = CONTAINER_OF(at, slot, entry);
        item_release(place->held);
        free(place);
    }
    hash_map_free(&filled->slots);
}

void keyring_loading_end(keyring_loading *job) {
    bundle_cache_free(&job->cache);
}

/* Returns false. */
static bool refuse(const item_request *wanted, const void *field, const fault *why) {
    if (wanted->earlier)
        log_error("renewal refused, the old files stay in use: %s", why->text);
    else
        config_fault(wanted->job->file, field, "%s", why->text);
    return false;
}

static const char *text_or_null(const option_texts *texts, size_t index) {
    return index < texts->count ? texts->items[index] : NULL;
}

/* Finds now what would otherwise fail every handshake. */
static bool is_usable(SSL_CTX *context, const credential *loaded, const char *path, fault *why) {
    SSL *trial = memory_checked(SSL_new(context));
    bool usable = credential_use(loaded, trial);
    SSL_free(trial);
    return usable || fault_set(why,
                               "OpenSSL will not serve %s (%s); issue it anew with ECDSA "
                               "P-256 or RSA 2048, and SHA-256",
                               path, tls_library_reason());
}

/* A site has one certificate for each type of key, so a change of type could displace another. */
static bool keeps_key_type(const item_request *wanted, const credential *loaded, const char *path,
                           fault *why) {
    if (!wanted->earlier || wanted->site->certs.count == 1)
        return true;
    const char *type = credential_key_type(&wanted->earlier->served.credential);
    return strcmp(type, credential_key_type(loaded)) == 0 ||
           fault_set(why, "%s no longer has an %s key; reload if that is meant", path, type);
}

static bool load_certificate(const item_request *wanted, served_certificate *served) {
    const tls_site_options *site = wanted->site;
    size_t index = wanted->index;
    const char *const *cert = &site->certs.items[index];
    credential_files files = {*cert, text_or_null(&site->keys, index), site->passphrase_file};
    fault why;
    switch (credential_load(&served->credential, &files, &wanted->job->cache, &why)) {
    case CREDENTIAL_LOADED:
        break;
    case CREDENTIAL_BAD_CERT:
        return refuse(wanted, cert, &why);
    case CREDENTIAL_BAD_KEY:
        return refuse(wanted, files.key ? &site->keys.items[index] : cert, &why);
    case CREDENTIAL_BAD_PASSPHRASE:
        return refuse(wanted, &site->passphrase_file, &why);
    }
    if (!is_usable(wanted->job->context, &served->credential, *cert, &why) ||
        !keeps_key_type(wanted, &served->credential, *cert, &why))
        return refuse(wanted, cert, &why);
    const char *ocsp = text_or_null(&site->ocsp_responses, index);
    if (ocsp && !staple_load(&served->staple, ocsp, &served->credential, &why))
        return refuse(wanted, &site->ocsp_responses.items[index], &why);

    if (served->credential.expires_s <= time(NULL))
        log_warning("%s holds an expired certificate; clients will refuse it", *cert);
    if (ocsp && served->staple.stale_s <= time(NULL))
        log_warning("%s has expired, and is not stapled; fetch it again", ocsp);
    return true;
}

static bool load_policy(const item_request *wanted, client_policy *policy) {
    const tls_site_options *site = wanted->site;
    fault why;
    client_policy_init(policy, site->client_cert_optional);
    bool done = client_policy_add_cas(policy, site->client_ca, &why) ||
                refuse(wanted, &site->client_ca, &why);
    for (size_t i = 0; i < site->client_crls.count; i++)
        if (!client_policy_add_crls(policy, site->client_crls.items[i], &why))
            done = refuse(wanted, &site->client_crls.items[i], &why);
    client_policy_seal(policy);
    return done;
}

/* NULL after a fault. */
static item *item_load(const item_request *wanted, uint64_t stamp) {
    item *fresh = NEW(item);
    fresh->holders = 1;
    fresh->stamp = stamp;
    fresh->kind = wanted->kind;
    if (wanted->kind == ITEM_CERTIFICATE ? load_certificate(wanted, &fresh->served)
                                         : load_policy(wanted, &fresh->policy))
        return fresh;
    item_release(fresh);
    return NULL;
}

static uint64_t stamp_of(span key) {
    uint64_t stamp = 0;
    for (span paths = span_after(key, 1); paths.size > 0;) {
        span path = span_cut(&paths, '\0');
        stamp += path.size > 0 ? file_stamp(path.data) : 0;
    }
    return stamp;
}

static slot *slot_find(const keyring *filled, span key) {
    hash_entry *found = filled ? hash_map_find(&filled->slots, key) : NULL;
    return found ? CONTAINER_OF(found, slot, entry) : NULL;
}

static slot *slot_fill(item_request *wanted, span key) {
    keyring *into = wanted->job->into;
    slot *place = memory_zeroed(1, sizeof *place + key.size);
    hash_map_insert(&into->slots, &place->entry,
                    span_make(memcpy(place->key, key.data, key.size), key.size));

    const slot *before = slot_find(wanted->job->previous, key);
    item *earlier = before ? before->held : NULL;
    wanted->earlier = earlier;
    uint64_t stamp = stamp_of(key);
    bool has_changed = !earlier || earlier->stamp != stamp;
    place->held = has_changed ? item_load(wanted, stamp) : NULL;
    if (!place->held && earlier) {
        into->held_back += has_changed;
        earlier->holders++;
        place->held = earlier;
    }
    return place;
}

/* Frees `key`. */
static const item *obtain(item_request *wanted, buffer *key) {
    const slot *place = slot_find(wanted->job->into, buffer_span(key));
    if (!place)
        place = slot_fill(wanted, buffer_span(key));
    buffer_free(key);
    return place->held;
}

static void key_add_path(buffer *key, const char *path) {
    buffer_append(key, path ? span_of(path) : SPAN(""));
    buffer_append_integer(key, 0, 1);
}

const served_certificate *keyring_load_certificate(keyring_loading *job,
                                                   const tls_site_options *site, size_t index) {
    item_request wanted = {.job = job, .kind = ITEM_CERTIFICATE, .site = site, .index = index};
    buffer key = {0};
    buffer_append_integer(&key, wanted.kind, 1);
    key_add_path(&key, site->certs.items[index]);
    key_add_path(&key, text_or_null(&site->keys, index));
    key_add_path(&key, text_or_null(&site->ocsp_responses, index));
    key_add_path(&key, site->passphrase_file);
    const item *found = obtain(&wanted, &key);
    return found ? &found->served : NULL;
}

const client_policy *keyring_load_policy(keyring_loading *job, const tls_site_options *site) {
    item_kind kind = site->client_cert_optional ? ITEM_OPTIONAL_POLICY : ITEM_REQUIRING_POLICY;
    item_request wanted = {.job = job, .kind = kind, .site = site};
    buffer key = {0};
    buffer_append_integer(&key, kind, 1);
    key_add_path(&key, site->client_ca);
    for (size_t i = 0; i < site->client_crls.count; i++)
        key_add_path(&key, site->client_crls.items[i]);
    const item *found = obtain(&wanted, &key);
    return found ? &found->policy : NULL;
}
