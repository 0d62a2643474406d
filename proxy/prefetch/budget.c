#include "proxy/prefetch/budget.h"

#include "base/core/memory.h"
#include "base/telemetry/metrics.h"

METRIC_GAUGE(held_connections, METRICS_PROXY, "tlsfarm_prefetch_connections",
             "Origin connections that unclaimed prefetches use or hold.");
METRIC_GAUGE(held_bytes, METRICS_PROXY, "tlsfarm_prefetch_memory_bytes",
             "Memory set aside for unclaimed prefetches.");

enum { IPV6_SUBNET_BYTES = 8 };

/* Exists while its client holds anything. */
typedef struct budget_account {
    hash_entry entry;
    budget_amount amount;
    char name[];
} budget_account;

/* One IPv6 client has a whole subnet to pick addresses from. */
static span client_name(const request *req) {
    return span_first(address_host_bytes(&req->remote_addr), IPV6_SUBNET_BYTES);
}

static budget_account *account_find(const budget *all, span name) {
    hash_entry *found = hash_map_find(&all->accounts, name);
    return found ? CONTAINER_OF(found, budget_account, entry) : NULL;
}

static budget_account *account_open(budget *all, span name) {
    budget_account *account = memory_zeroed(1, sizeof *account + name.size);
    if (name.size > 0)
        memcpy(account->name, name.data, name.size);
    hash_map_insert(&all->accounts, &account->entry, span_make(account->name, name.size));
    return account;
}

static void amount_add(budget_amount *sum, budget_amount more) {
    sum->connections += more.connections;
    sum->bytes += more.bytes;
    sum->decoders += more.decoders;
}

static void amount_subtract(budget_amount *sum, budget_amount less) {
    sum->connections -= less.connections;
    sum->bytes -= less.bytes;
    sum->decoders -= less.decoders;
}

static bool amount_is_nothing(budget_amount amount) {
    return amount.connections == 0 && amount.bytes == 0 && amount.decoders == 0;
}

static prefetch_refusal amount_check(budget_amount held, budget_amount more, budget_amount most) {
    if (more.connections > 0 && held.connections + more.connections > most.connections)
        return PREFETCH_REFUSED_CONNECTIONS;
    if (more.bytes > 0 && held.bytes + more.bytes > most.bytes)
        return PREFETCH_REFUSED_MEMORY;
    if (more.decoders > 0 && held.decoders + more.decoders > most.decoders)
        return PREFETCH_REFUSED_DECODERS;
    return PREFETCH_ALLOWED;
}

void budget_init(budget *all) {
    *all = (budget){0};
    pthread_mutex_init(&all->lock, NULL);
}

void budget_free(budget *all) {
    ASSERT(all->accounts.count == 0);
    hash_map_free(&all->accounts);
    pthread_mutex_destroy(&all->lock);
}

prefetch_refusal budget_take(budget *all, budget_share *share, const request *req,
                             const prefetch_limits *limits, budget_amount more) {
    budget_amount most = {limits->connections, limits->memory_bytes, limits->decoders};
    budget_amount most_each = {limits->connections_per_client, limits->memory_per_client_bytes,
                               limits->decoders_per_client};
    span name = client_name(req);
    ASSERT(!amount_is_nothing(more));

    pthread_mutex_lock(&all->lock);
    budget_account *account = account_find(all, name);
    prefetch_refusal refusal = amount_check(all->total, more, most);
    if (refusal == PREFETCH_ALLOWED)
        refusal = amount_check(account ? account->amount : (budget_amount){0}, more, most_each);
    if (refusal == PREFETCH_ALLOWED) {
        share->account = account ? account : account_open(all, name);
        amount_add(&share->account->amount, more);
        amount_add(&share->amount, more);
        amount_add(&all->total, more);
        metric_add(&held_connections, more.connections);
        metric_add(&held_bytes, more.bytes);
    }
    pthread_mutex_unlock(&all->lock);
    return refusal;
}

void budget_release(budget *all, budget_share *share, budget_amount less) {
    if (amount_is_nothing(less))
        return;
    budget_account *account = share->account;
    amount_subtract(&share->amount, less);
    metric_subtract(&held_connections, less.connections);
    metric_subtract(&held_bytes, less.bytes);

    pthread_mutex_lock(&all->lock);
    amount_subtract(&all->total, less);
    amount_subtract(&account->amount, less);
    if (amount_is_nothing(account->amount)) {
        hash_map_remove(&all->accounts, &account->entry);
        free(account);
    }
    pthread_mutex_unlock(&all->lock);
}
