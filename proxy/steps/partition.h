/* The step that sets a request's `partition`, where a route treats the clients of one URL
 * differently: because it is chosen by a header, the query or the method, or because it sends the
 * origin a variable such as `$cookie_user`. */
#pragma once

#include "proxy/message/step.h"
#include "proxy/message/template.h"

/* Has no keys. It is worked out from the rest of the route. */
typedef struct partition_options {
    span route_text; /* what chooses the route; empty if that is the path alone */
    const struct partition_variable *variables;
    bool has_request_uri;
} partition_options;

/* The parts of a URL in which two requests with one cache key may differ. */
typedef struct loose_parts {
    bool arguments; /* the key leaves out some of the query */
    bool host;      /* the template is expanded before the cache gives Host the key's spelling */
} loose_parts;

/* Notes that the origin is sent `sent`. */
void partition_add_template(partition_options *options, memory_arena *arena,
                            const text_template *sent, loose_parts loose);

/* The same for a header line. Where the proxy would send that value in that header anyway, the edit
 * tells the origin nothing new, and so keeps no clients apart. */
void partition_add_header(partition_options *options, memory_arena *arena, http_name id,
                          const text_template *sent, loose_parts loose);

/* Whether any request under these options can have a partition that the URL does not settle. */
static inline bool partition_is_by_client(const partition_options *options) {
    return options->route_text.size > 0 || options->variables;
}

void partition_apply(const partition_options *options, request *req);

extern const step partition_step;
