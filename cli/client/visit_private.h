/* What a visit over TCP and one over HTTP/3 share. */
#pragma once

#include "cli/client/visit.h"

struct visitor {
    OSSL_LIB_CTX *library;
    SSL_CTX *context;
    char server_name[TLSEXT_MAXLEN_host_name + 1]; /* empty for none */
    uint64_t timeout_ms;
};

/* A client's connection that offers the plan's session, and keeps a new one in `result`. */
SSL *visitor_start_tls(const visitor *client, const visit_plan *plan, visit_result *result);

/* Waits for `events` on `fd`. False if the time has come first, or an interrupt. */
bool visitor_wait(int fd, short events, uint64_t until_ms);

/* Takes the oldest reason from OpenSSL's queue, and clears that. */
const char *visitor_take_tls_error(void);
