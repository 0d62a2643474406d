/* The certificates and OCSP responses of a made-up authority. One P-256 key is the authority's and
 * every subject's. Each text lies in `arena`, with a NUL after it. */
#pragma once

#include "base/core/arena.h"
#include "base/tls/credential.h"

#define ISSUER_OCSP_URL "http://ca.test/ocsp"

/* A certificate for `names`, written as in `DNS:a.test,IP:192.0.2.1`, and then its issuer's, in
 * PEM. Its life is given in days from now. */
span issuer_make_chain(memory_arena *arena, EVP_PKEY *key, const char *names, long first_day,
                       long last_day);

/* A signed response in DER, with a V_OCSP_CERTSTATUS. Its life is given in hours from now. With a
 * `last_hour` of 0 it states no end. */
span issuer_make_status(memory_arena *arena, const credential *subject, int status, long first_hour,
                        long last_hour);
