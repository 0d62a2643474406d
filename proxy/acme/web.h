/* One HTTP request to a certificate authority, on a connection of its own, from a job's thread. */
#pragma once

#include "base/http/http_message.h"
#include "base/tls/client.h"
#include "proxy/acme/job.h"

typedef struct web_request {
    const char *method, *url;
    const char *content_type; /* NULL if there is no body */
    span body;
    tls_client *client; /* NULL refuses https:// */
} web_request;

typedef struct web_reply {
    http_head head;
    span body; /* a NUL follows it */
} web_reply;

/* Any status is a success. The reply lies in `arena`. A fault names the server. */
MUST_USE bool web_call(acme_job *job, const web_request *req, memory_arena *arena, web_reply *reply,
                       fault *why);

/* The field's value as text in `arena`; "" if it is absent. */
const char *web_reply_field(const web_reply *reply, memory_arena *arena, span name);
