/* Text with variables in it, such as `https://$host$request_uri`. It is parsed when the config is
 * read, and expanded for each request, on the request's worker.
 *
 * `$(name)` sets a name apart from letters that follow it, and `$$` is a dollar sign. So is a `$`
 * that no name follows. */
#pragma once

#include "base/config/option.h"
#include "base/core/buffer.h"
#include "proxy/message/variables.h"

typedef struct template_part {
    span text;
    variable variable; /* its `kind` is NULL if the part is just `text` */
} template_part;

/* Lies in the config's arena. All zero is a template that was not given; it expands to nothing. */
typedef struct text_template {
    const char *source; /* as written */
    ARRAY_OF(const template_part) parts;
} text_template;

/* Both fill a `text_template`. Only the second takes the variables of logs, such as `$status`. */
extern const option_custom template_option, log_template_option;

MUST_USE bool template_parse(config *file, const char *text, bool is_for_log, text_template *parsed,
                             fault *why);

/* For values that may hold a `$` for other reasons. An unknown variable, or a capture above
 * `group_count`, stays text, with a warning at `field` that begins with `key`. `$$` stays too. */
text_template template_parse_leniently(config *file, const void *field, const char *key,
                                       const char *text, unsigned group_count);

/* Adds a fault at `parsed` if it uses a capture above `group_count`. */
void template_check_captures(config *file, const char *key, const text_template *parsed,
                             unsigned group_count);

bool template_has_variables(const text_template *parsed);

/* Where the result goes. Only the values of variables are escaped, never the template's own text.
 */
typedef enum template_place {
    PLACE_KEY,      /* no escaping: for hashing and comparing, and for plain text */
    PLACE_URL,      /* a path or a whole URL; each value is escaped for the part where it stands */
    PLACE_QUERY,    /* the same, beginning after the `?` */
    PLACE_HEADER,   /* control characters are percent-encoded */
    PLACE_LOCATION, /* the same, and paths stay percent-encoded */
    PLACE_COOKIE,   /* the same as a header, and so is `;` */
    PLACE_LOG,      /* as buffer_append_escaped; an empty value is `-`. Needs `req->outcome` */
    PLACE_PAGE,     /* HTML or XML */
    PLACE_JSON,     /* inside a JSON string */
} template_place;

void template_append(buffer *out, const text_template *parsed, request *req, template_place place);

/* The result lasts as long as the request. */
span template_expand(const text_template *parsed, request *req, template_place place);
