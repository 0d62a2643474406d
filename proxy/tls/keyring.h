/* What a set of sites has loaded from its files: certificates and client policies. Sites that name
 * the same files share one item, and a fault in those files is reported once. Successive sets share
 * items too, as long as the files do not change. One thread fills a keyring; after that it never
 * changes. */
#pragma once

#include "base/config/config.h"
#include "base/tls/client_policy.h"
#include "proxy/tls/options.h"
#include "proxy/tls/staple.h"

typedef struct served_certificate {
    credential credential;
    staple staple;
} served_certificate;

/* All zero is empty. */
typedef struct keyring {
    hash_map slots;
    size_t held_back; /* items whose renewed files were refused */
} keyring;

void keyring_free(keyring *filled);

/* Set the first four. With `previous` this is a renewal: only changed files are read, and where
 * they are refused the fault is logged and the previous item stays. Otherwise faults go to `file`.
 */
typedef struct keyring_loading {
    keyring *into;
    const keyring *previous;
    config *file;
    SSL_CTX *context; /* that will serve the certificates */
    bundle_cache cache;
} keyring_loading;

void keyring_loading_end(keyring_loading *job);

/* Each blocks, and gives NULL after a fault. The first is for the site's `certs` at `index`. */
const served_certificate *keyring_load_certificate(keyring_loading *job,
                                                   const tls_site_options *site, size_t index);
const client_policy *keyring_load_policy(keyring_loading *job, const tls_site_options *site);
