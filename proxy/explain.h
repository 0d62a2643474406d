/* Takes one made-up request through the real steps of a config, and tells what each did. It opens
 * no socket: a step that needs a running proxy is described instead of run. */
#pragma once

#include "base/config/config.h"
#include "base/core/buffer.h"
#include "base/http/http_message.h"

typedef struct explain_request {
    bool is_https;
    span host;      /* of the URL, in lower case */
    uint16_t port;  /* never 0 */
    http_head head; /* as the client would send it */
    address from;
} explain_request;

/* Appends lines of text to `out`. Fails, with faults in `file`, if the config would not load. */
MUST_USE bool proxy_explain(config *file, const explain_request *given, buffer *out);
