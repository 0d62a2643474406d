/* Refuses a request whose stated length is over `max_body_size`. A body of unknown length is
 * checked by the server as it arrives. */
#pragma once

#include "proxy/message/step.h"

typedef struct body_limit_options {
    uint64_t max_bytes; /* 0: any size */
} body_limit_options;

extern const step body_limit_step;

static inline bool body_limit_is_passed(const body_limit_options *options, uint64_t size) {
    return options->max_bytes > 0 && size > options->max_bytes;
}
