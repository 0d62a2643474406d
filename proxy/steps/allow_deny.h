/* Refuses a client by its address: one that `deny` lists, or that `allow` does not. */
#pragma once

#include "base/config/option.h"
#include "proxy/message/step.h"

typedef struct allow_deny_options {
    option_networks allow; /* empty: every client that is not denied */
    option_networks deny;
} allow_deny_options;

/* For OPTION_INLINE. */
extern const option_table allow_deny_option_table;

/* Warns where a route's `allow` can let nobody in, because of the `deny` that it inherits. Call it
 * before the route inherits. */
void allow_deny_check_route(config *file, const allow_deny_options *own,
                            const allow_deny_options *of_site);

extern const step allow_deny_step;
