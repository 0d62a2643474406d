#include "proxy/tls/sites_private.h"

#include "base/core/memory.h"
#include "proxy/tls/context.h"

typedef struct host_entry {
    hash_entry entry; /* a wildcard is keyed from its dot on, and `*` by the empty name */
    size_t site;
    struct host_entry *next; /* the same name, on other listeners */
} host_entry;

struct tls_sites {
    memory_arena memory;
    SSL_CTX *context, *quic_context;
    ARRAY_OF(tls_site) sites;
    size_t fallback;      /* the first site with a certificate */
    size_t first_unnamed; /* the first that expects hellos with no name */
    bool rejects_unknown;
    hash_map names, wildcards;
    keyring loaded;
    ARRAY_OF(tls_certificate_facts) facts;
    uint64_t lifetime_ms;
};

typedef struct listed_path {
    hash_entry entry;
    tls_certificate_facts *facts;
} listed_path;

typedef struct building {
    tls_sites *set;
    config *file;
    keyring_loading loading;
    hash_map listed; /* the paths among the set's facts */
    bool failed;
} building;

static void report(building *job, const void *field, const fault *why) {
    config_fault(job->file, field, "%s", why->text);
    job->failed = true;
}

static void report_shared_host(building *job, size_t other, const char *host, const void *field) {
    const char *where = config_where(job->file, &job->set->sites.items[other].options->hosts);
    fault why;
    if (strcmp(host, "*") == 0)
        fault_set(&why, "site %zu already answers every name (%s); give this one `hosts`",
                  other + 1, where);
    else
        fault_set(&why,
                  "site %zu already has \"%s\" (%s); on each listener a name belongs to one site",
                  other + 1, host, where);
    report(job, field, &why);
}

static void add_host(building *job, size_t site, const char *host, const void *field) {
    tls_sites *set = job->set;
    bool is_wildcard = host[0] == '*';
    hash_map *map = is_wildcard ? &set->wildcards : &set->names;
    span key = span_after(span_of(host), is_wildcard);
    host_entry *first = (host_entry *)hash_map_find(map, key);
    for (const host_entry *known = first; known; known = known->next) {
        if (known->site == site)
            return;
        if (tls_sites_share_listener(set->sites.items[site].options,
                                     set->sites.items[known->site].options)) {
            report_shared_host(job, known->site, host, field);
            return;
        }
    }
    host_entry *added = ARENA_NEW(&set->memory, host_entry);
    added->site = site;
    if (first) {
        added->next = first->next;
        first->next = added;
    } else {
        hash_map_insert(map, &added->entry, key);
    }
}

static void list_certificate(building *job, const credential *loaded,
                             const tls_site_options *options, size_t index) {
    tls_sites *set = job->set;
    const char *path = options->certs.items[index];
    hash_entry *known = hash_map_find(&job->listed, span_of(path));
    if (known) {
        CONTAINER_OF(known, listed_path, entry)->facts->fetches_ocsp |= options->fetches_ocsp;
        return;
    }
    listed_path *added = ARENA_NEW(&set->memory, listed_path);
    hash_map_insert(&job->listed, &added->entry, span_of(path));
    added->facts = &set->facts.items[set->facts.count++];
    *added->facts = (tls_certificate_facts){
        .loaded = loaded,
        .fetches_ocsp = options->fetches_ocsp,
        .path = path,
        .host = options->hosts.count > 0 ? options->hosts.items[0] : "",
        .key_type = credential_key_type(loaded),
        .expires_s = loaded->expires_s,
    };
}

static void add_certificate(building *job, tls_site *site, const tls_site_options *options,
                            size_t index) {
    const served_certificate *served = keyring_load_certificate(&job->loading, options, index);
    job->failed |= !served;
    if (!served)
        return;
    list_certificate(job, &served->credential, options, index);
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

/* A client that asks for an IP address sends no name (RFC 6066 §3). */
static bool expects_no_name(const tls_site *site) {
    const option_texts *hosts = &site->options->hosts;
    for (size_t i = 0; i < hosts->count; i++)
        if (hosts->items[i][0] == '[' || strcmp(hosts->items[i], "*") == 0 ||
            address_from_host(&(address){0}, span_of(hosts->items[i]), 0))
            return true;
    return hosts->count == 0;
}

static void add_site(building *job, size_t index, const tls_site_plan *plan) {
    tls_sites *set = job->set;
    const tls_site_options *options = set->sites.items[index].options = plan->options;
    for (size_t i = 0; i < options->hosts.count; i++)
        add_host(job, index, options->hosts.items[i], &options->hosts.items[i]);
    if (options->hosts.count == 0)
        add_host(job, index, "*", &options->hosts);

    tls_site *site = &set->sites.items[index];
    site->offer = plan->offer;
    site->own_protocols = &options->alpn;
    site->policy = options->client_ca ? keyring_load_policy(&job->loading, options) : NULL;
    job->failed |= options->client_ca && !site->policy;
    site->certificates.items =
        arena_alloc(&set->memory, options->certs.count * sizeof *site->certificates.items);
    for (size_t i = 0; i < options->certs.count; i++)
        add_certificate(job, site, options, i);
    if (set->fallback == TLS_SITE_NONE && tls_site_has_certificate(options))
        set->fallback = index;
    if (set->first_unnamed == TLS_SITE_NONE && expects_no_name(site))
        set->first_unnamed = index;
}

tls_sites *tls_sites_load(SSL_CTX *context, config *file, const tls_options *options,
                          const tls_session_options *sessions, const tls_site_plan *plans,
                          size_t count, const tls_sites *previous) {
    size_t certificate_count = 0;
    for (size_t i = 0; i < count; i++)
        certificate_count += plans[i].options->certs.count;
    tls_sites *set = NEW(tls_sites);
    set->context = context;
    set->sites.items = arena_zeroed(&set->memory, count * sizeof(tls_site));
    set->sites.count = count;
    set->facts.items = arena_alloc(&set->memory, certificate_count * sizeof(tls_certificate_facts));
    set->fallback = set->first_unnamed = TLS_SITE_NONE;
    set->rejects_unknown = options->unknown_host == UNKNOWN_HOST_REJECT;
    set->lifetime_ms = sessions->lifetime_ms;

    building job = {set, file, .failed = !context_configure(set->context, file, options)};
    job.loading = (keyring_loading){.into = &set->loaded,
                                    .previous = previous ? &previous->loaded : NULL,
                                    .file = file,
                                    .context = set->context};
    for (size_t i = 0; i < count; i++)
        add_site(&job, i, &plans[i]);
    keyring_loading_end(&job.loading);
    hash_map_free(&job.listed);
    if (!job.failed)
        return set;
    tls_sites_free(set);
    return NULL;
}

void tls_sites_free(tls_sites *sites) {
    if (!sites)
        return;
    keyring_free(&sites->loaded);
    hash_map_free(&sites->names);
    hash_map_free(&sites->wildcards);
    SSL_CTX_free(sites->context);
    SSL_CTX_free(sites->quic_context);
    arena_free(&sites->memory);
    free(sites);
}

static size_t find_in(const tls_sites *sites, const hash_map *map, const address *listener,
                      span key) {
    for (const host_entry *found = (host_entry *)hash_map_find(map, key); found;
         found = found->next)
        if (tls_site_listens_at(sites->sites.items[found->site].options, listener))
            return found->site;
    return TLS_SITE_NONE;
}

size_t tls_sites_find(const tls_sites *sites, const address *listener, span host) {
    size_t index = find_in(sites, &sites->names, listener, host);
    if (index != TLS_SITE_NONE)
        return index;
    span rest = host;
    span first_label = span_cut(&rest, '.');
    if (first_label.size > 0)
        index = find_in(sites, &sites->wildcards, listener, span_after(host, first_label.size));
    return index != TLS_SITE_NONE ? index : find_in(sites, &sites->wildcards, listener, SPAN(""));
}

static bool can_answer_hello(const tls_site *site) {
    return tls_site_has_certificate(site->options);
}

size_t tls_sites_for_hello(const tls_sites *sites, const address *listener, span name) {
    size_t index = name.size > 0 ? tls_sites_find(sites, listener, name) : TLS_SITE_NONE;
    if (index != TLS_SITE_NONE && can_answer_hello(&sites->sites.items[index]))
        return index;
    if (sites->rejects_unknown && name.size > 0)
        return TLS_SITE_NONE;
    for (size_t i = sites->rejects_unknown ? sites->first_unnamed : sites->fallback;
         i < sites->sites.count; i++) {
        const tls_site *site = &sites->sites.items[i];
        if (can_answer_hello(site) && tls_site_listens_at(site->options, listener) &&
            (!sites->rejects_unknown || expects_no_name(site)))
            return i;
    }
    return TLS_SITE_NONE;
}

size_t tls_sites_plain_fallback(const tls_sites *sites, const address *listener) {
    if (sites->rejects_unknown)
        return find_in(sites, &sites->wildcards, listener, SPAN(""));
    for (size_t i = 0; i < sites->sites.count; i++)
        if (tls_site_listens_at(sites->sites.items[i].options, listener))
            return i;
    return TLS_SITE_NONE;
}

bool tls_sites_reject_unknown(const tls_sites *sites) {
    return sites->rejects_unknown;
}

bool tls_sites_demands_certificate(const tls_sites *sites, size_t site) {
    const client_policy *policy = tls_sites_get(sites, site)->policy;
    return policy && !policy->is_optional;
}

size_t tls_sites_held_back(const tls_sites *sites) {
    return sites->loaded.held_back;
}

size_t tls_sites_certificate_count(const tls_sites *sites) {
    return sites->facts.count;
}

tls_certificate_facts tls_sites_certificate(const tls_sites *sites, size_t index) {
    ASSERT(index < sites->facts.count);
    return sites->facts.items[index];
}

SSL_CTX *tls_sites_context(const tls_sites *sites) {
    return sites->context;
}

void tls_sites_set_quic_context(tls_sites *sites, SSL_CTX *context) {
    sites->quic_context = context;
}

SSL_CTX *tls_sites_quic_context(const tls_sites *sites) {
    return sites->quic_context;
}

const tls_site *tls_sites_get(const tls_sites *sites, size_t index) {
    ASSERT(index < sites->sites.count);
    return &sites->sites.items[index];
}

uint64_t tls_sites_lifetime_ms(const tls_sites *sites) {
    return sites->lifetime_ms;
}
