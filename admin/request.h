/* One call to the admin endpoint, as its handler sees it. The handler owns it until it answers,
 * which it does exactly once, at any time, on the endpoint's loop. The request stays valid until
 * then even if the client has left or the endpoint has closed; answering frees it. */
#pragma once

#include "base/core/fault.h"
#include "base/http/http_message.h"

#include <jansson.h>

enum { ADMIN_BODY_LIMIT = 64 * 1024 };

/* What the connection tells of who is calling. */
typedef enum admin_caller {
    CALLER_ANYONE,      /* on `admin.listen` */
    CALLER_CERTIFIED,   /* there too, with a certificate that `admin.client_ca` accepted */
    CALLER_WITHOUT_TLS, /* there too, in plain HTTP although it has a certificate */
    CALLER_OWN_USER,    /* the node's own user or root, on the process's socket */
} admin_caller;

typedef struct admin_request {
    admin_caller caller;
    bool is_anonymous; /* of a /v1/ call: the listener asked for neither token nor certificate */
    http_head head;
    span path; /* as sent: no query, still percent-encoded */
    span rest; /* the part of `path` that a route's '*' stood for */
    span query, body;
    http_fields reply_fields; /* the handler may add to these */
    memory_arena arena;       /* holds all of the above; the handler may use it too */

    /* Set by the connection, and not for handlers. `connection` is NULL once it has closed. */
    struct admin_connection *connection;
    void (*send_reply)(struct admin_connection *connection, unsigned status, span body);
} admin_request;

/* The decoded value of a query parameter, or as sent if it does not decode; `data` is NULL if there
 * is none. */
span admin_request_parameter(admin_request *req, const char *name);

/* The body as a JSON object, which the caller releases; NULL, with the cause, if it is none. */
MUST_USE json_t *admin_request_json(const admin_request *req, fault *why);

/* `body` is copied. `content_type` may be NULL if it is empty. */
void admin_reply(admin_request *req, unsigned status, const char *content_type, span body);

/* Takes over the reference to `body`. */
void admin_reply_json(admin_request *req, unsigned status, json_t *body);

/* Answers `{"error": "..."}`. */
void admin_reply_error(admin_request *req, unsigned status, const char *format, ...)
    PRINTF_LIKE(3, 4);
