/* Keeps idle connections small. OpenSSL's object for a connection is over 7 KiB, nearly all zeros.
 * It cannot move, since it is pointed to; but nothing reads it between our calls. So a worker has a
 * few hundred berths for these objects, and with more connections than that, several share a berth
 * and take turns: the one in use lies there, and the others are kept without their zeros. This
 * needs no knowledge of the object's layout.
 *
 * Everything here belongs to one thread. */
#pragma once

#include "base/core/list.h"

#include <openssl/ssl.h>

enum { BERTH_COUNT = 256 };

typedef struct berth_tenant berth_tenant;

typedef struct berth {
    list link; /* among the vacant ones */
    list *vacant;
    uint64_t *words; /* NULL until first used */
    berth_tenant *occupant;
    bool is_at_work;
} berth;

typedef struct berth_set {
    berth items[BERTH_COUNT];
    list vacant;
    size_t next_to_share;
    bool is_unsuited; /* SSL_new was seen to put its object elsewhere */
} berth_set;

/* Must stay at its address. */
struct berth_tenant {
    SSL *address;              /* only for berth_enter: another tenant may be lying there */
    berth *home;               /* NULL if the object has memory of its own */
    struct berth_image *image; /* while it is not the occupant */
};

void berth_set_init(berth_set *set);

/* After all its tenants have left. */
void berth_set_free(berth_set *set);

/* SSL_new and SSL_free. The object gets memory of its own if `set` is NULL, if our allocator is not
 * installed, or if this OpenSSL's object does not suit a berth. */
void berth_move_in(berth_tenant *tenant, berth_set *set, SSL_CTX *context);
void berth_move_out(berth_tenant *tenant);

void berth_take_turn(berth_tenant *tenant);

/* The tenant's object, valid until the next call here for another tenant. */
static inline SSL *berth_enter(berth_tenant *tenant) {
    if (tenant->image)
        berth_take_turn(tenant);
    return tenant->address;
}

/* Set around a call in which OpenSSL calls back. Were a callback to enter another tenant of the
 * berth, OpenSSL would go on with that one's keys, so the process ends instead. */
static inline void berth_mark_at_work(berth_tenant *tenant, bool is_at_work) {
    if (tenant->home)
        tenant->home->is_at_work = is_at_work;
}
