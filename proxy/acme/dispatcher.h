/* Decides which attempts this proxy makes, claims them, and watches over their jobs. Main thread.
 */
#pragma once

#include "proxy/acme/claims.h"
#include "proxy/acme/store.h"

typedef struct acme_dispatcher acme_dispatcher;

/* `wake` is deferred or posted when acme_dispatcher_run should be called. */
acme_dispatcher *acme_dispatcher_create(dcache *farm, dcache_client *client,
                                        const acme_store *store, loop_task *wake);

/* Cancels the attempts under way and gives up their claims, for another proxy to go on. */
void acme_dispatcher_free(acme_dispatcher *self);

/* Attempts under way go on by the plan that they began with, if their certificate is still wanted.
 */
void acme_dispatcher_set_plan(acme_dispatcher *self, acme_plan *plan);

/* Call it about once a second too, each time after updating the store. Returns how soon it wants
 * to run again. */
uint64_t acme_dispatcher_run(acme_dispatcher *self, bool may_begin);
