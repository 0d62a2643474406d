/* Every site's names, certificates and client policy. Built off the workers, with blocking reads,
 * then never changed, so any thread may use it. It must outlive the handshakes begun with it, and
 * its config must outlive it. */
#pragma once

#include "base/config/config.h"
#include "base/core/buffer.h"
#include "proxy/tls/options.h"

#define TLS_SITE_NONE SIZE_MAX

/* Which versions of HTTP a site offers by ALPN. A value includes those before it. */
typedef enum tls_alpn { TLS_ALPN_NONE, TLS_ALPN_HTTP1, TLS_ALPN_HTTP2 } tls_alpn;

typedef struct tls_site_plan {
    const tls_site_options *options;
    tls_alpn offer;
} tls_site_plan;

/* From tls_sites_build (server.h). */
typedef struct tls_sites tls_sites;

void tls_sites_free(tls_sites *sites);

/* The next three see only the sites of `listener`, which is its address as the config has it. With
 * NULL they see all. */

/* The site that names `host` exactly, else by a wildcard for its first label, else the site that
 * has no `hosts`, else TLS_SITE_NONE. `host` is in lower case, with no port or final dot. */
size_t tls_sites_find(const tls_sites *sites, const address *listener, span host);

/* The site that answers a hello with this name, which may be empty. If no site with a certificate
 * has the name, the first that has one; TLS_SITE_NONE if none has, or unknown hosts are rejected.
 */
size_t tls_sites_for_hello(const tls_sites *sites, const address *listener, span name);

/* The site that answers a plain request for an unknown host: the first, or TLS_SITE_NONE. */
size_t tls_sites_plain_fallback(const tls_sites *sites, const address *listener);

bool tls_sites_reject_unknown(const tls_sites *sites);

/* Such a site must not be served on a plain listener. */
bool tls_sites_demands_certificate(const tls_sites *sites, size_t site);

/* How many certificates and client policies are still in use because their renewed files were
 * refused. */
size_t tls_sites_held_back(const tls_sites *sites);

typedef struct tls_certificate_facts {
    const char *path;
    const char *host;     /* of the first site that serves it, or "" */
    const char *key_type; /* "ECDSA", "RSA", ... */
    int64_t expires_s;    /* since 1970: the earliest end in its chain */
    const struct credential *loaded;
    bool fetches_ocsp; /* for any site that serves it */
} tls_certificate_facts;

/* One for each certificate file, however many sites share it. */
size_t tls_sites_certificate_count(const tls_sites *sites);
tls_certificate_facts tls_sites_certificate(const tls_sites *sites, size_t index);
