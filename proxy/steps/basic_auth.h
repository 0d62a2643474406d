/* Lets in the users of an htpasswd file, by HTTP's Basic scheme (RFC 7617). */
#pragma once

#include "base/config/option.h"
#include "proxy/message/step.h"
#include "proxy/steps/htpasswd.h"
#include "proxy/steps/password_checker.h"

typedef struct basic_auth_options {
    const char *path; /* NULL: off */
    const char *realm;
    const htpasswd *users; /* not a key: read from `path` once the config has loaded */
} basic_auth_options;

extern const option_table basic_auth_option_table;

/* Its context is a `password_checker`. */
extern const step basic_auth_step;
