/* The step that gives the origin another path than the client asked for. It sets the request's
 * `origin_target`, and leaves the URL that the cache goes by as it is. */
#pragma once

#include "proxy/message/step.h"
#include "proxy/message/template.h"

typedef struct rewrite_options {
    text_template to;
    bool strips_prefix;
    size_t prefix_size; /* not a key: of the route's decoded `path` or `exact`; otherwise 0 */
} rewrite_options;

/* Its keys stand beside the route's own. */
extern const option_table rewrite_option_table;

extern const step rewrite_step;
