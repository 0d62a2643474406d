#include "proxy/tls/sites_private.h"

#include "base/file.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/metrics.h"
#include "proxy/tls/context.h"
#include "proxy/tls/server_private.h"

#include <time.h>

typedef struct host_entry {
    hash_entry entry; /* a wildcard is keyed from its dot on, and `*` by the empty name */
    size_t site;
} host_entry;

typedef struct file_entry {
    hash_entry entry; /* by path, which has a NUL after it */
    bool is_listed;   /* among the certificates' facts */
} file_entry;

/* Sites that name the same files share what was loaded from them, and hear of a fault once. */
typedef struct certificate_entry {
    hash_entry entry;
    served_certificate served;
    bool is_good;
} certificate_entry;

typedef struct policy_entry {
    hash_entry entry;
    client_policy policy;
} policy_entry;

struct tls_sites {
    arena memory;
    SSL_CTX *context;
    ARRAY_OF(tls_site) sites;
    size_t fallback;
    hash_map names, wildcards, files, certificates, policies;
    ARRAY_OF(tls_certificate_facts) facts;
    uint64_t loaded_stamp, lifetime_ms;
};

typedef struct building {
    tls_sites *set;
    config *file;
    bundle_cache cache;
    bool failed;
} building;

static void report(building *job, const void *field, const fault *why) {
    config_fault(job->file, field, "%s", why->text);
    job->failed = true;
}

/* Called before the file is read, so that a renewal during the load is noticed afterwards. */
static file_entry *note_file(tls_sites *set, const char *path) {
    hash_entry *known = hash_map_find(&set->files, span_of(path));
    if (known)
        return CONTAINER_OF(known, file_entry, entry);
    file_entry *noted = ARENA_NEW(&set->memory, file_entry);
    hash_map_insert(&set->files, &noted->entry, span_of(path));
    set->loaded_stamp += file_stamp(path);
    return noted;
}

/* Adds a path, or its absence, to a key for what is loaded from several files. */
static void note_part(tls_sites *set, buffer *key, const char *path) {
    if (path) {
        note_file(set, path);
        buffer_append(key, span_of(path));
    }
    buffer_append_integer(key, 0, 1);
}

static void add_host(building *job, size_t site, const char *host, const void *field) {
    tls_sites *set = job->set;
    bool is_wildcard = host[0] == '*';
    hash_map *map = is_wildcard ? &set->wildcards : &set->names;
    span key = span_after(span_of(host), is_wildcard);
    hash_entry *known = hash_map_find(map, key);
    if (!known) {
        host_entry *added = ARENA_NEW(&set->memory, host_entry);
        added->site = site;
        hash_map_insert(map, &added->entry, key);
        return;
    }
    size_t other = CONTAINER_OF(known, host_entry, entry)->site;
    if (other == site)
        return;
    fault why;
    if (key.size == 0)
        fault_set(&why, "site %zu already answers every name; give this one `hosts`", other + 1);
    else
        fault_set(&why, "site %zu already has \"%s\"; a name belongs to one site", other + 1, host);
    report(job, field, &why);
}

/* Finds now what would otherwise fail every handshake. */
static bool is_usable(const tls_sites *set, const credential *loaded, const char *path,
                      fault *why) {
    SSL *trial = memory_checked(SSL_new(set->context));
    bool usable = credential_use(loaded, trial);
    SSL_free(trial);
    return usable || fault_set(why,
                               "OpenSSL will not serve %s (%s); issue it anew with ECDSA "
                               "P-256 or RSA 2048, and SHA-256",
                               path, tls_library_reason());
}

static const char *item_or_null(const option_texts *texts, size_t index) {
    return index < texts->count ? texts->items[index] : NULL;
}

/* Returns the field at fault, or NULL. */
static const void *load_certificate(building *job, served_certificate *served,
                                    const tls_site_options *options, size_t index, fault *why) {
    const char *const *cert = &options->certs.items[index];
    credential_files files = {*cert, item_or_null(&options->keys, index), options->passphrase_file};
    switch (credential_load(&served->credential, &files, &job->cache, why)) {
    case CREDENTIAL_LOADED:
        break;
    case CREDENTIAL_BAD_CERT:
        return cert;
    case CREDENTIAL_BAD_KEY:
        return files.key ? &options->keys.items[index] : cert;
    case CREDENTIAL_BAD_PASSPHRASE:
        return &options->passphrase_file;
    }
    if (!is_usable(job->set, &served->credential, *cert, why))
        return cert;
    const char *ocsp = item_or_null(&options->ocsp_responses, index);
    if (ocsp && !staple_load(&served->staple, ocsp, &served->credential, why))
        return &options->ocsp_responses.items[index];

    if (served->credential.expires_s <= time(NULL))
        log_warning("%s holds an expired certificate; clients will refuse it", *cert);
    if (ocsp && served->staple.stale_s <= time(NULL))
        log_warning("%s has expired, and is not stapled; fetch it again", ocsp);
    return NULL;
}

static void list_certificate(tls_sites *set, const credential *loaded,
                             const tls_site_options *options, size_t index) {
    const char *path = options->certs.items[index];
    file_entry *file = note_file(set, path);
    if (file->is_listed)
        return;
    file->is_listed = true;
    set->facts.items[set->facts.count++] = (tls_certificate_facts){
        .path = path,
        .host = options->hosts.count > 0 ? options->hosts.items[0] : "",
        .key_type = credential_key_type(loaded),
        .expires_s = loaded->expires_s,
    };
}

/* NULL after a fault. */
static const served_certificate *share_certificate(building *job, const tls_site_options *options,
                                                   size_t index) {
    tls_sites *set = job->set;
    buffer key = {0};
    note_part(set, &key, options->certs.items[index]);
    note_part(set, &key, item_or_null(&options->keys, index));
    note_part(set, &key, item_or_null(&options->ocsp_responses, index));
    note_part(set, &key, options->passphrase_file);
    hash_entry *known = hash_map_find(&set->certificates, buffer_span(&key));
    certificate_entry *shared = known ? CONTAINER_OF(known, certificate_entry, entry)
                                      : ARENA_NEW(&set->memory, certificate_entry);
    if (!known) {
        hash_map_insert(&set->certificates, &shared->entry,
                        arena_copy(&set->memory, buffer_span(&key)));
        fault why;
        const void *at_fault = load_certificate(job, &shared->served, options, index, &why);
        shared->is_good = !at_fault;
        if (at_fault)
            report(job, at_fault, &why);
        else
            list_certificate(set, &shared->served.credential, options, index);
    }
    buffer_free(&key);
    return shared->is_good ? &shared->served : NULL;
}

static void load_policy(building *job, client_policy *policy, const tls_site_options *options) {
    fault why;
    client_policy_init(policy, options->client_cert_optional);
    if (!client_policy_add_cas(policy, options->client_ca, &why))
        report(job, &options->client_ca, &why);
    for (size_t i = 0; i < options->client_crls.count; i++)
        if (!client_policy_add_crls(policy, options->client_crls.items[i], &why))
            report(job, &options->client_crls.items[i], &why);
    client_policy_seal(policy);
}

static const client_policy *share_policy(building *job, const tls_site_options *options) {
    tls_sites *set = job->set;
    buffer key = {0};
    buffer_append_integer(&key, options->client_cert_optional, 1);
    note_part(set, &key, options->client_ca);
    for (size_t i = 0; i < options->client_crls.count; i++)
        note_part(set, &key, options->client_crls.items[i]);
    hash_entry *known = hash_map_find(&set->policies, buffer_span(&key));
    policy_entry *shared =
        known ? CONTAINER_OF(known, policy_entry, entry) : ARENA_NEW(&set->memory, policy_entry);
    if (!known) {
        hash_map_insert(&set->policies, &shared->entry,
                        arena_copy(&set->memory, buffer_span(&key)));
        load_policy(job, &shared->policy, options);
    }
    buffer_free(&key);
    return &shared->policy;
}

static void add_certificate(building *job, tls_site *site, const tls_site_options *options,
                            size_t index) {
    const served_certificate *served = share_certificate(job, options, index);
    if (!served)
        return;
    const char *type = credential_key_type(&served->credential);
    for (size_t i = 0; i < site->certificates.count; i++) {
        if (strcmp(type, credential_key_type(&site->certificates.items[i]->credential)) == 0) {
            fault why;
            fault_set(&why,
                      "the site already has an %s certificate, and can serve one for each "
                      "type of key; make this one a site of its own",
                      type);
            report(job, &options->certs.items[index], &why);
            return;
        }
    }
    site->certificates.items[site->certificates.count++] = served;
}

static void add_site(building *job, size_t index, const tls_site_plan *plan) {
    tls_sites *set = job->set;
    const tls_site_options *options = plan->options;
    for (size_t i = 0; i < options->hosts.count; i++)
        add_host(job, index, options->hosts.items[i], &options->hosts.items[i]);
    if (options->hosts.count == 0)
        add_host(job, index, "*", &options->hosts);

    tls_site *site = &set->sites.items[index];
    site->offer = plan->offer;
    site->policy = options->client_ca ? share_policy(job, options) : NULL;
    site->certificates.items =
        arena_alloc(&set->memory, options->certs.count * sizeof *site->certificates.items);
    for (size_t i = 0; i < options->certs.count; i++)
        add_certificate(job, site, options, i);
    if (set->fallback == TLS_SITE_NONE && site->certificates.count > 0)
        set->fallback = index;
}

tls_sites *tls_sites_build(config *file, const tls_options *options,
                           const tls_session_options *sessions, const tls_site_plan *plans,
                           size_t count) {
    size_t certificate_count = 0;
    for (size_t i = 0; i < count; i++)
        certificate_count += plans[i].options->certs.count;
    tls_sites *set = NEW(tls_sites);
    set->context = context_create(TLS_server_method());
    set->sites.items = arena_zeroed(&set->memory, count * sizeof(tls_site));
    set->sites.count = count;
    set->facts.items = arena_alloc(&set->memory, certificate_count * sizeof(tls_certificate_facts));
    set->fallback = TLS_SITE_NONE;
    set->lifetime_ms = sessions->lifetime_ms;
    server_set_callbacks(set->context);

    building job = {set, file, .failed = !context_configure(set->context, file, options)};
    for (size_t i = 0; i < count; i++)
        add_site(&job, i, &plans[i]);
    bundle_cache_free(&job.cache);
    if (!job.failed)
        return set;
    tls_sites_free(set);
    return NULL;
}

void tls_sites_free(tls_sites *sites) {
    if (!sites)
        return;
    for (hash_entry *at = NULL; (at = hash_map_next(&sites->certificates, at));) {
        served_certificate *served = &CONTAINER_OF(at, certificate_entry, entry)->served;
        credential_free(&served->credential);
        staple_free(&served->staple);
    }
    for (hash_entry *at = NULL; (at = hash_map_next(&sites->policies, at));)
        client_policy_free(&CONTAINER_OF(at, policy_entry, entry)->policy);
    hash_map_free(&sites->names);
    hash_map_free(&sites->wildcards);
    hash_map_free(&sites->files);
    hash_map_free(&sites->certificates);
    hash_map_free(&sites->policies);
    SSL_CTX_free(sites->context);
    arena_free(&sites->memory);
    free(sites);
}

size_t tls_sites_find(const tls_sites *sites, span host) {
    hash_entry *found = hash_map_find(&sites->names, host);
    if (!found) {
        span rest = host;
        span first_label = span_cut(&rest, '.');
        if (first_label.size > 0)
            found = hash_map_find(&sites->wildcards, span_after(host, first_label.size));
    }
    if (!found)
        found = hash_map_find(&sites->wildcards, SPAN(""));
    return found ? CONTAINER_OF(found, host_entry, entry)->site : TLS_SITE_NONE;
}

size_t tls_sites_fallback(const tls_sites *sites) {
    return sites->fallback;
}

bool tls_sites_demands_certificate(const tls_sites *sites, size_t site) {
    const client_policy *policy = tls_sites_get(sites, site)->policy;
    return policy && !policy->is_optional;
}

uint64_t tls_sites_loaded_stamp(const tls_sites *sites) {
    return sites->loaded_stamp;
}

uint64_t tls_sites_current_stamp(const tls_sites *sites) {
    uint64_t stamp = 0;
    for (hash_entry *at = NULL; (at = hash_map_next(&sites->files, at));)
        stamp += file_stamp(at->key.data);
    return stamp;
}

size_t tls_sites_certificate_count(const tls_sites *sites) {
    return sites->facts.count;
}

tls_certificate_facts tls_sites_certificate(const tls_sites *sites, size_t index) {
    ASSERT(index < sites->facts.count);
    return sites->facts.items[index];
}

void tls_sites_write_metrics(const tls_sites *sites, buffer *out) {
    static const char name[] = "tlsfarm_certificate_expiry_timestamp_seconds";
    metrics_write_family(out, name, METRIC_KIND_GAUGE,
                         "When the first certificate in each served chain expires.");
    for (size_t i = 0; i < sites->facts.count; i++) {
        const tls_certificate_facts *facts = &sites->facts.items[i];
        metrics_write_sample(out, name, "file", facts->path, (double)facts->expires_s);
    }
}

SSL_CTX *tls_sites_context(const tls_sites *sites) {
    return sites->context;
}

const tls_site *tls_sites_get(const tls_sites *sites, size_t index) {
    ASSERT(index < sites->sites.count);
    return &sites->sites.items[index];
}

uint64_t tls_sites_lifetime_ms(const tls_sites *sites) {
    return sites->lifetime_ms;
}
