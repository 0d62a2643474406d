/* The inside of a set of sites, for the handshake. */
#pragma once

#include "proxy/tls/keyring.h"
#include "proxy/tls/sites.h"

typedef struct tls_site {
    const tls_site_options *options;
    ARRAY_OF(const served_certificate *) certificates; /* one for each type of key */
    const client_policy *policy;                       /* NULL if it asks for no certificate */
    tls_alpn offer;
    const option_texts *own_protocols; /* offered with TLS_ALPN_NONE, the preferred first */
} tls_site;

/* Does the work of tls_sites_build. Takes over `context`, even if it fails. */
MUST_USE tls_sites *tls_sites_load(SSL_CTX *context, config *file, const tls_options *options,
                                   const tls_session_options *sessions, const tls_site_plan *plans,
                                   size_t count, const tls_sites *previous);

/* One context serves all the sites. A handshake takes on its site's certificates and policy, so a
 * site costs neither a context's memory nor the time to make one. */
SSL_CTX *tls_sites_context(const tls_sites *sites);

/* QUIC has a context of its own, because its key log would slow every handshake over TCP. The set
 * takes it over. */
void tls_sites_set_quic_context(tls_sites *sites, SSL_CTX *context);
SSL_CTX *tls_sites_quic_context(const tls_sites *sites);

const tls_site *tls_sites_get(const tls_sites *sites, size_t index);
uint64_t tls_sites_lifetime_ms(const tls_sites *sites);
