/* What one reading of the config asks of ACME: the authority, and the certificates to have. A plan
 * owns all its memory, so an order can outlive the config that began it. It never changes, and any
 * thread may use it. */
#pragma once

#include "base/core/buffer.h"
#include "base/tls/client.h"
#include "proxy/acme/options.h"
#include "proxy/tls/options.h"

enum { ACME_ID_DIGITS = 32, ACME_MOST_NAMES = 100 };

/* In hex. Equal on every proxy that wants the same thing. */
typedef struct acme_id {
    char text[ACME_ID_DIGITS + 1];
} acme_id;

typedef struct acme_wanted {
    acme_id id;         /* of the directory, the profile, the names and the key type */
    acme_id names_id;   /* of the names alone */
    option_texts hosts; /* as a site has them: an IPv6 address is in brackets */
    option_texts names; /* to order: the hosts, less those that a wildcard among them covers */
    acme_key_type key_type;
    const char *label; /* for logs and metrics: "acme:example.com:ecdsa" */
} acme_wanted;

typedef struct acme_plan {
    acme_options options; /* with every default filled in, and no repeats in its lists */
    acme_id account_id;
    acme_id hold_id; /* changes with the account's settings, so that mending them ends a hold */
    buffer eab_key;
    tls_client *client; /* NULL if nothing is wanted */
    ARRAY_OF(acme_wanted) wanted;
    atomic_size_t holders;
    memory_arena arena;
} acme_plan;

typedef struct acme_plan_input {
    const acme_options *options;
    ARRAY_OF(const tls_site_options *) sites; /* those with `acme: true` */
    bool has_tls_listener, has_plain_listener;
} acme_plan_input;

/* Reads files, but calls nobody and writes nothing. Faults go to `file`. Never NULL. */
acme_plan *acme_plan_make(config *file, const acme_plan_input *input);

acme_plan *acme_plan_hold(acme_plan *plan);

/* Accepts NULL. */
void acme_plan_release(acme_plan *plan);

/* Whether a site's host is an IP address, and if so which. */
bool acme_host_address(const char *host, address *numeric);
