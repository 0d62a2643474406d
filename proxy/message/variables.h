/* The variables that a config may name, such as `$host`, and their values for a request. template.h
 * puts them into text. Runs on the request's worker. */
#pragma once

#include "proxy/message/request.h"

/* What a value is, which decides how it is escaped. */
typedef enum variable_form {
    FORM_TEXT,
    FORM_AUTHORITY, /* a scheme, or a checked host and port */
    FORM_PATH,      /* all or part of a path, percent-encoded as it was sent */
    FORM_TARGET,    /* a path and query, as sent */
    FORM_QUERY,     /* a whole query as sent, or the `?` before it */
    FORM_ARGUMENT,  /* one value of a query, as sent */
} variable_form;

/* What a value depends on. */
typedef enum variable_scope {
    VARIABLE_OF_URL,     /* the same for all who ask for one URL */
    VARIABLE_OF_CLIENT,  /* may differ between the clients of one URL */
    VARIABLE_OF_REQUEST, /* differs, but says nothing about the client */
    VARIABLE_OF_LOG,     /* known only when the request has ended */
} variable_scope;

typedef struct variable_kind {
    const char *name; /* if it ends in `_`, the prefix of a family such as `http_` */
    variable_form form;
    variable_scope scope;
    span (*read)(request *req, span member);
} variable_kind;

typedef struct variable {
    const variable_kind *kind;
    span member; /* of a family: the name of the header, cookie or argument; a capture's digit */
} variable;

/* Looks up a name that has no `$`. The result may point into `name` and `arena`. */
MUST_USE bool variable_find(memory_arena *arena, span name, variable *found, fault *why);

/* 1 to 9 for a capture of a regex; otherwise 0. */
unsigned variable_capture_number(const variable *named);

/* Not escaped. Empty if the request has no such thing. Lasts as long as the request. */
static inline span variable_read(const variable *named, request *req) {
    return named->kind->read(req, named->member);
}
