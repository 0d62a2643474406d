/* The step that answers with a redirect from the config. */
#pragma once

#include "proxy/message/step.h"
#include "proxy/message/template.h"

typedef struct redirect_options {
    text_template to; /* its `source` is NULL if the route does not redirect */
    uint64_t status;
} redirect_options;

extern const option_table redirect_option_table;

extern const step redirect_step;
