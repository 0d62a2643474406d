/* Bounds the whole objects that are fetched in the background after a 206 or a 304. Each such fetch
 * leaves a debt of its size. If the object is then missed again, the fetch did not pay, and there
 * is no other until the parts that clients ask for add up to the debt. So a cache that is too small
 * at most doubles the origin's traffic. Any thread may use the table, with no lock. Objects may
 * share a slot, which costs at worst one needless fetch each time. No I/O. */
#pragma once

#include "base/http/http_message.h"
#include "proxy/cache/name_hash.h"

#include <stdatomic.h>

#define FETCH_DEBT_SLOTS 16384

/* What any answer from the origin counts as, however short. */
#define FETCH_DEBT_PAYMENT_LEAST (64 * KIB)

typedef struct fetch_debt_table {
    _Atomic uint64_t debts[FETCH_DEBT_SLOTS]; /* bits: 24 of the hash, 40 of bytes */
} fetch_debt_table;

/* Stands for one version of the object with this name, so that a new version starts free. */
name_hash fetch_debt_hash(name_hash name, const http_fields *response);

void fetch_debt_set(fetch_debt_table *table, name_hash hash, uint64_t bytes);

/* Counts a part that the origin has sent, of a size that may be HTTP_LENGTH_UNKNOWN. Returns
 * whether no debt is left. */
bool fetch_debt_pay(fetch_debt_table *table, name_hash hash, uint64_t bytes);
