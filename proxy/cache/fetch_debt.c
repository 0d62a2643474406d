#include "proxy/cache/fetch_debt.h"

#define BYTES_MASK ((UINT64_C(1) << 40) - 1)

name_hash fetch_debt_hash(name_hash name, const http_fields *response) {
    span tag = http_fields_get(response, HTTP_ETAG);
    span validator = tag.data ? tag : http_fields_get(response, HTTP_LAST_MODIFIED);
    return validator.data ? name_hash_of(name.value, validator) : name;
}

void fetch_debt_set(fetch_debt_table *table, name_hash hash, uint64_t bytes) {
    table->debts[hash.value % FETCH_DEBT_SLOTS] =
        (hash.value & ~BYTES_MASK) | MIN(bytes, BYTES_MASK);
}

bool fetch_debt_pay(fetch_debt_table *table, name_hash hash, uint64_t bytes) {
    uint64_t slot = table->debts[hash.value % FETCH_DEBT_SLOTS];
    if ((slot & ~BYTES_MASK) != (hash.value & ~BYTES_MASK))
        return true;
    uint64_t debt = slot & BYTES_MASK;
    debt -= MIN(debt, MAX(bytes == HTTP_LENGTH_UNKNOWN ? 0 : bytes, FETCH_DEBT_PAYMENT_LEAST));
    fetch_debt_set(table, hash, debt);
    return debt == 0;
}
