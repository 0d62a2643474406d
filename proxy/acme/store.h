/* The newest ACME records that this node knows. It keeps the farm's table and the node's folder in
 * step with them: whichever lacks a record, or has an older one, is given it. Main thread. */
#pragma once

#include "base/tls/credential.h"
#include "proxy/acme/record.h"

typedef struct acme_store acme_store;

typedef struct acme_stored {
    json_t *value;
    credential certificate; /* of an ACME_CERTIFICATE, checked against its key and names */
} acme_stored;

/* `changed` is posted when the farm's records have changed, to ask for acme_store_update. With
 * `is_alone` there is no farm key. */
acme_store *acme_store_create(dcache *farm, dcache_client *client, bool is_alone,
                              loop_task *changed);

/* Saves what has not been saved. */
void acme_store_free(acme_store *store);

/* At the start and after each reload, to follow a change of path or of farm key. Blocks. */
MUST_USE bool acme_store_use_folder(acme_store *store, const char *path, fault *why);

/* Takes in the farm's changes, and starts saving. Call it at least every few seconds. True if a
 * certificate has come or gone. */
bool acme_store_update(acme_store *store);

/* NULL if there is none. Valid until the next update or change of folder. */
const acme_stored *acme_store_find(const acme_store *store, acme_record_kind kind,
                                   const acme_id *id);

void acme_store_each_certificate(const acme_store *store,
                                 void (*visit)(void *context, const acme_stored *stored),
                                 void *context);

/* Whether the folder lacks records because it could not be written. */
bool acme_store_is_failing(const acme_store *store);
