#include "balancer/routing.h"

#include "base/core/memory.h"

#include <xxhash.h>

/* The hash has no seed, because balancers must agree without sharing state. It only picks a bucket,
 * so collisions cannot make a table grow. */
static uint64_t address_hash(const address *at, uint16_t port) {
    span host = address_host_bytes(at);
    return XXH3_64bits_withSeed(host.data, host.size, port);
}

uint64_t routing_address_hash(const address *client) {
    return address_hash(client, address_port(client));
}

static backend_id backend_id_of(const address *at) {
    return routing_address_hash(at) | 1; /* never BACKEND_NONE */
}

destination *destination_create(const address *at) {
    destination *target = NEW(destination);
    target->at = *at;
    target->id = backend_id_of(at);
    return destination_hold(target);
}

destination *destination_hold(destination *target) {
    target->holders++;
    return target;
}

void destination_release(destination *target) {
    if (--target->holders == 0)
        free(target);
}

address destination_address(const destination *target, uint16_t backend_port) {
    address at = target->at;
    if (backend_port > 0)
        address_set_port(&at, backend_port);
    return at;
}

uint8_t routing_bucket(balancer_spread spread, const address *client) {
    return (uint8_t)address_hash(client, spread == SPREAD_CLIENT ? 0 : address_port(client));
}

destination *routing_pick_where(const routing_table *table, uint8_t bucket,
                                destination_test *is_fit, const void *context) {
    if (table->live_count == 0)
        return NULL;
    size_t stride = (size_t)bucket | 1; /* odd, so it visits every bucket */
    for (size_t i = 0; i < BUCKET_COUNT; i++) {
        destination *owner = table->live[table->owners[(bucket + i * stride) % BUCKET_COUNT]];
        if (is_fit(context, owner))
            return owner;
    }
    for (size_t i = 0; i < table->live_count; i++)
        if (is_fit(context, table->live[i]))
            return table->live[i];
    return NULL;
}

typedef ARRAY_OF(const backend_id) backend_ids;

static bool is_untried(const void *context, const destination *target) {
    const backend_ids *tried = context;
    for (size_t i = 0; i < tried->count; i++)
        if (tried->items[i] == target->id)
            return false;
    return true;
}

destination *routing_pick(const routing_table *table, uint8_t bucket, const backend_id *tried,
                          size_t tried_count) {
    return routing_pick_where(table, bucket, is_untried, &(backend_ids){tried, tried_count});
}

void routing_table_release(routing_table *table) {
    if (!table || --table->holders > 0)
        return;
    for (size_t i = 0; i < table->live_count; i++)
        destination_release(table->live[i]);
    free(table);
}

void routing_init(routing *shared) {
    *shared = (routing){.lock = PTHREAD_MUTEX_INITIALIZER};
    routing_publish(shared, NEW(routing_table));
}

void routing_free(routing *shared) {
    routing_table_release(shared->newest);
    pthread_mutex_destroy(&shared->lock);
}

void routing_publish(routing *shared, routing_table *table) {
    table->holders = 1;
    pthread_mutex_lock(&shared->lock);
    routing_table *old = atomic_exchange(&shared->newest, table);
    pthread_mutex_unlock(&shared->lock);
    routing_table_release(old);
}

void routing_refresh(routing *shared, routing_table **held) {
    if (*held == shared->newest)
        return;
    routing_table_release(*held);
    pthread_mutex_lock(&shared->lock);
    *held = shared->newest;
    (*held)->holders++;
    pthread_mutex_unlock(&shared->lock);
}
