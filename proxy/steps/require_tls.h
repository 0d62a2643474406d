/* Keeps requests that came without TLS from a route that wants it: they are redirected to HTTPS, or
 * refused where the site asks for a client certificate. */
#pragma once

#include "proxy/message/step.h"

typedef struct require_tls_options {
    bool redirects;         /* `redirect_to_https` */
    bool needs_certificate; /* the site does */
    uint16_t https_port;    /* of the first TLS listener, or 443 */
} require_tls_options;

extern const step require_tls_step;
