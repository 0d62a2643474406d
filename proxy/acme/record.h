/* What the farm remembers for ACME: JSON objects in TABLE_ACME, as docs/internals/acme.md lists
 * them. Each has a `stamp`, and of two under one key the higher stamp wins. Times are milliseconds
 * since 1970.
 */
#pragma once

#include "base/core/json.h"
#include "dcache/dcache.h"
#include "proxy/acme/job.h"
#include "proxy/acme/plan.h"

/* A key's second byte, and the first letter of a file's name. */
typedef enum acme_record_kind {
    ACME_ACCOUNT = 'a',
    ACME_CERTIFICATE = 'c',
    ACME_PROGRESS = 'p', /* towards a certificate's successor: schedule, open order and failures */
    ACME_HOLD = 'h',     /* the failures that concern every order at an authority */
} acme_record_kind;

/* The table, the kind and the id. From its second byte on it is text. */
typedef struct acme_record_key {
    char bytes[2 + ACME_ID_DIGITS + 1];
} acme_record_key;

acme_record_key acme_record_key_make(acme_record_kind kind, const acme_id *id);

/* From the text of a key, which is also a file's name. */
MUST_USE bool acme_record_key_from_name(acme_record_key *key, span name);

static inline span acme_record_key_span(const acme_record_key *key) {
    return span_make(key->bytes, sizeof key->bytes - 1);
}

/* The record in this node's table, or NULL. The caller owns it. Any thread. */
json_t *acme_record_read(dcache *farm, const acme_record_key *key);

/* Writes it as it is, with no wait. */
void acme_record_write(dcache_client *client, const acme_record_key *key, const json_t *value);

/* A job's access to the farm. */
typedef struct acme_writer {
    acme_job *job;
    dcache *farm;
    dcache_client *client;
} acme_writer;

/* Writes a record, and waits until every live member has it. Members that stay silent are given up
 * after a few tries; only a record that this node cannot store is a failure. */
MUST_USE bool acme_writer_announce(acme_writer *writer, span key, span value, uint64_t ttl_ms,
                                   fault *why);

/* The same for a record of TABLE_ACME, which is first given a higher stamp than it had. */
MUST_USE bool acme_writer_publish(acme_writer *writer, const acme_record_key *key, json_t *value,
                                  fault *why);
