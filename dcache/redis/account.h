/* Who this node is to Redis. */
#pragma once

#include "base/core/buffer.h"
#include "dcache/tier/options.h"

typedef struct redis_account {
    char *user, *password, *password_file; /* each may be NULL */
    unsigned database;
} redis_account;

MUST_USE bool redis_account_open(redis_account *account, const farm_options *options, fault *why);
void redis_account_close(redis_account *account);

/* Appends the commands that begin a connection, and returns how many replies they get. It reads the
 * password file again, and keeps to the last password if it cannot. */
size_t redis_account_greet(redis_account *account, buffer *out);
