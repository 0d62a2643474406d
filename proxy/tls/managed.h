/* The certificates and OCSP responses that the proxy obtains by itself, and that change with no
 * reload. The main thread puts them here; handshakes on any thread take them. */
#pragma once

#include "base/tls/credential.h"

typedef struct tls_managed tls_managed;

enum { TLS_MANAGED_SLOTS = 2 }; /* for each host: one for each type of key */

tls_managed *tls_managed_create(void);
void tls_managed_free(tls_managed *managed);

/* Serves a certificate for `host`, which is spelt as in a site's `hosts`. Takes references of its
 * own. Handshakes that have begun keep the one before. */
void tls_managed_put(tls_managed *managed, const char *host, size_t slot, const credential *served);

/* Drops each certificate that has not been put since the last sweep. */
void tls_managed_sweep(tls_managed *managed);

/* Gives the connection the certificates for `name`, else for the wildcard that covers it, else for
 * `otherwise`. Fails if there are none. */
MUST_USE bool tls_managed_use(tls_managed *managed, span name, const char *otherwise,
                              SSL *connection);

/* Staples a copy of `response` to `leaf` until `stale_s`. An empty response removes the staple. */
void tls_managed_put_staple(tls_managed *managed, const X509 *leaf, span response, int64_t stale_s);

/* Gives the connection the staple of its certificate. False if there is no fresh one. */
bool tls_managed_use_staple(tls_managed *managed, SSL *connection);
