/* The server's side of a connection: picks the site, checks the client and resumes its session. */
#pragma once

#include "base/tls/connection.h"
#include "proxy/tls/facts.h"
#include "proxy/tls/service.h"
#include "proxy/tls/sites.h"

/* Loads the sites' files, and prepares to accept connections for them. A site's index is its place
 * in `plans`, which is copied. NULL after reporting each fault to `file`. For a renewal, `previous`
 * is the set in use, from the same config: see keyring.h. */
MUST_USE tls_sites *tls_sites_build(config *file, const tls_options *options,
                                    const tls_session_options *sessions, const tls_site_plan *plans,
                                    size_t count, const tls_sites *previous);

/* The hello may already have begun in the socket's `in`. `sites` and `listener` (see sites.h) are
 * needed until the handshake has succeeded. */
tls_connection *tls_connection_accept(tls_worker *worker, const tls_sites *sites,
                                      const address *listener, buffered_socket *sock);

/* Has `admits` asked, once, if the client turns out not to resume. That is before any key is made
 * or anything signed. A no fails the handshake. */
void tls_connection_limit_full_handshake(tls_connection *tls, bool (*admits)(void *context),
                                         void *context);

const tls_facts *tls_connection_facts(const tls_connection *tls);

/* Whether this connection may ask for `site` of `sites`, which may be a later set than the
 * connection's own. If not, the answer is 421. Both sites must have the same client CAs, or none,
 * and the client must pass that site's CRLs. */
bool tls_connection_may_ask(const tls_connection *tls, const tls_sites *sites, size_t site);

/* A weaker test than tls_connection_may_ask: whether the site would accept the client's
 * certificate, or its lack of one. The first call after a change to the site's CAs or CRLs is slow,
 * since it verifies the chain again. */
bool tls_connection_satisfies(const tls_connection *tls, const tls_sites *sites, size_t site);

/* Whether the session was revoked, or the client's certificate has expired, since the handshake.
 * Cheap enough for each request. */
bool tls_connection_is_revoked(tls_connection *tls);
