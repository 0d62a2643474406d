/* Counts client connections against their limits. One for the process; any thread may use it. */
#pragma once

#include "base/core/hash_map.h"
#include "base/net/address.h"

#include <pthread.h>
#include <stdatomic.h>

typedef struct admission {
    _Atomic uint64_t connections;
    pthread_mutex_t lock;
    hash_map by_client;
} admission;

void admission_init(admission *limiter);
void admission_free(admission *limiter);

/* The `enter` calls refuse, count and log a connection beyond `limit`. Call the matching `leave`
 * once for each that succeeded. */
MUST_USE bool admission_enter(admission *limiter, uint64_t limit);
void admission_leave(admission *limiter);
MUST_USE bool admission_enter_client(admission *limiter, const address *peer, uint64_t limit);
void admission_leave_client(admission *limiter, const address *peer);
