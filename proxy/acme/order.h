/* Takes one order from its start, or from where another proxy left it, to a certificate
 * (RFC 8555 §7.4). */
#pragma once

#include "base/tls/credential.h"
#include "proxy/acme/authority.h"

typedef struct acme_order {
    const acme_wanted *wanted;
    json_t *progress;     /* the open order and its key are published here before they matter */
    const char *replaces; /* the ARI id of the certificate in use, or "" */
    acme_challenge preferred;

    bool is_placed;          /* by this proxy, as opposed to taken up */
    acme_challenge failed;   /* after ACME_CHALLENGE_FAILED */
    const char *key, *chain; /* after success, in PEM; they last as long as the authority */
    credential issued;       /* after success, checked; the caller frees it */
} acme_order;

MUST_USE bool order_complete(authority *ca, acme_order *order);

/* Makes the next order_complete start afresh. The caller publishes `progress`. */
void order_forget(acme_order *order);
