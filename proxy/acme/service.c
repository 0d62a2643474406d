#include "proxy/acme/service.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "proxy/acme/dispatcher.h"
#include "proxy/acme/folder.h"
#include "proxy/acme/standing.h"

enum { STARTING_POLL_MS = 50 };

struct acme_service {
    dcache *farm;
    bool is_alone, is_draining;
    tls_managed *served;
    acme_plan *plan;
    loop_task wake;
    loop_timer tick;

    /* NULL until a config has a site that uses ACME. */
    dcache_client *client;
    acme_store *store;
    acme_dispatcher *dispatcher;
};

/* A host whose own certificate has not come yet. */
typedef struct uncovered {
    hash_entry entry;
    const acme_stored *substitutes[ACME_KEY_TYPE_COUNT];
} uncovered;

static void offer_substitute(void *context, const acme_stored *stored) {
    const hash_map *missing = context;
    acme_key_type type =
        EVP_PKEY_is_a(stored->certificate.key, "RSA") ? ACME_KEY_RSA : ACME_KEY_ECDSA;
    const json_t *hosts = json_object_get(stored->value, "hosts");
    for (size_t i = 0; i < json_array_size(hosts); i++) {
        const char *host = json_string_value(json_array_get(hosts, i));
        hash_entry *found = host ? hash_map_find(missing, span_of(host)) : NULL;
        if (!found)
            continue;
        const acme_stored **best = &CONTAINER_OF(found, uncovered, entry)->substitutes[type];
        if (!*best ||
            member_number((*best)->value, "stamp") < member_number(stored->value, "stamp"))
            *best = stored;
    }
}

/* A change of names, key type or authority calls for a new certificate. Until that has come, each
 * host keeps the latest certificate that names it. */
static void serve_substitutes(acme_service *service) {
    const acme_plan *plan = service->plan;
    memory_arena arena = {0};
    hash_map missing = {0};
    for (size_t i = 0; i < plan->wanted.count; i++) {
        const acme_wanted *wanted = &plan->wanted.items[i];
        if (acme_store_find(service->store, ACME_CERTIFICATE, &wanted->id))
            continue;
        for (size_t k = 0; k < wanted->hosts.count; k++) {
            span host = span_of(wanted->hosts.items[k]);
            if (!hash_map_find(&missing, host))
                hash_map_insert(&missing, &ARENA_NEW(&arena, uncovered)->entry, host);
        }
    }
    acme_store_each_certificate(service->store, offer_substitute, &missing);
    HASH_MAP_EACH (at, &missing) {
        const uncovered *host = CONTAINER_OF(at, uncovered, entry);
        for (size_t type = 0; type < ACME_KEY_TYPE_COUNT; type++)
            if (host->substitutes[type])
                tls_managed_put(service->served, at->key.data, type,
                                &host->substitutes[type]->certificate);
    }
    hash_map_free(&missing);
    arena_free(&arena);
}

static void serve_certificates(acme_service *service) {
    serve_substitutes(service);
    for (size_t i = 0; i < service->plan->wanted.count; i++) {
        const acme_wanted *wanted = &service->plan->wanted.items[i];
        const acme_stored *stored = acme_store_find(service->store, ACME_CERTIFICATE, &wanted->id);
        for (size_t k = 0; stored && k < wanted->hosts.count; k++)
            tls_managed_put(service->served, wanted->hosts.items[k], wanted->key_type,
                            &stored->certificate);
    }
    tls_managed_sweep(service->served);
}

void acme_service_catch_up(acme_service *service) {
    if (service->store && acme_store_update(service->store))
        serve_certificates(service);
}

static void on_wake(loop_task *wake) {
    acme_service *service = CONTAINER_OF(wake, acme_service, wake);
    bool is_ready = dcache_is_ready(service->farm); /* first, so that the store then has it all */
    acme_service_catch_up(service);
    timer_set(&service->tick, is_ready
                                  ? acme_dispatcher_run(service->dispatcher, !service->is_draining)
                                  : STARTING_POLL_MS);
}

static void on_tick(loop_timer *tick) {
    on_wake(&CONTAINER_OF(tick, acme_service, tick)->wake);
}

acme_service *acme_service_create(event_loop *loop, dcache *farm, bool is_alone,
                                  tls_managed *served) {
    acme_service *service = NEW(acme_service);
    *service = (acme_service){.farm = farm, .is_alone = is_alone, .served = served};
    task_init(&service->wake, loop, on_wake);
    timer_init(&service->tick, loop, on_tick);
    return service;
}

bool acme_service_check_path(const acme_service *service, const acme_plan *plan, fault *why) {
    const acme_plan *running = service->plan;
    if (plan->wanted.count == 0 || (running && running->wanted.count > 0 &&
                                    strcmp(running->options.path, plan->options.path) == 0))
        return true;
    acme_folder trial;
    bool done =
        acme_folder_open(&trial, plan->options.path, service->is_alone ? NULL : service->farm, why);
    explicit_bzero(&trial, sizeof trial);
    return done || fault_prefix(why, "proxy.acme.path");
}

bool acme_service_configure(acme_service *service, acme_plan *plan, fault *why) {
    if (!service->store && plan->wanted.count == 0)
        return true;
    if (!service->store) {
        service->client = dcache_client_open(service->farm, service->wake.loop);
        service->store =
            acme_store_create(service->farm, service->client, service->is_alone, &service->wake);
        service->dispatcher =
            acme_dispatcher_create(service->farm, service->client, service->store, &service->wake);
    }
    acme_plan_hold(plan);
    acme_plan_release(service->plan);
    service->plan = plan;
    acme_dispatcher_set_plan(service->dispatcher, plan);
    bool done = plan->wanted.count == 0 ||
                acme_store_use_folder(service->store, plan->options.path, why) ||
                fault_prefix(why, "proxy.acme.path");
    acme_store_update(service->store);
    serve_certificates(service);
    task_defer(&service->wake);
    return done;
}

void acme_service_drain(acme_service *service) {
    service->is_draining = true;
}

void acme_service_free(acme_service *service) {
    if (!service)
        return;
    acme_dispatcher_free(service->dispatcher);
    acme_store_free(service->store);
    if (service->client)
        dcache_client_close(service->client);
    task_cancel(&service->wake);
    timer_stop(&service->tick);
    acme_plan_release(service->plan);
    free(service);
}

static const char *state_of(const acme_standing *standing, bool is_claimed, bool is_failing,
                            uint64_t now_ms) {
    if (is_failing)
        return "failing";
    if (standing->renew_at_ms > now_ms)
        return "valid";
    return standing->certificate ? "renewing" : is_claimed ? "ordering" : "waiting";
}

static json_t *describe(const acme_wanted *wanted, const acme_standing *standing, bool is_claimed) {
    uint64_t now_ms = clock_wall_ms();
    /* A hold concerns only the certificates that it keeps waiting. */
    bool is_held = standing->renew_at_ms <= now_ms && member_number(standing->hold, "failures") > 0;
    const json_t *tally = is_held ? standing->hold : standing->progress;
    uint64_t failures = member_number(tally, "failures");

    json_t *hosts = json_array();
    for (size_t i = 0; i < wanted->hosts.count; i++)
        json_array_append_new(hosts, json_string(wanted->hosts.items[i]));
    json_t *shown =
        json_pack("{so ss ss ss ss ss?}", "hosts", hosts, "file", wanted->label, "source", "acme",
                  "key_type", wanted->key_type == ACME_KEY_RSA ? "RSA" : "ECDSA", "state",
                  state_of(standing, is_claimed, failures > 0, now_ms), "error",
                  failures > 0 ? member_text(tally, "error") : NULL);
    member_set_number(shown, "failures", failures);
    member_set_number(shown, "next_attempt", MAX(standing->order_at_ms, now_ms) / 1000);
    if (standing->certificate) {
        member_set_number(shown, "not_before", standing->lifetime.starts_ms / 1000);
        member_set_number(shown, "not_after", standing->lifetime.ends_ms / 1000);
    }
    return shown;
}

void acme_service_report(const acme_service *service, json_t *certificates) {
    if (!service->plan)
        return;
    acme_claims claims;
    acme_claims_read(&claims, service->farm);
    for (size_t i = 0; i < service->plan->wanted.count; i++) {
        const acme_wanted *wanted = &service->plan->wanted.items[i];
        acme_standing standing =
            acme_standing_of(service->store, service->plan, wanted, claims.lacks_proxy);
        bool is_claimed = acme_claims_find(&claims, &wanted->names_id) != NULL;
        json_array_append_new(certificates, describe(wanted, &standing, is_claimed));
    }
    acme_claims_free(&claims);
}

bool acme_service_cannot_save(const acme_service *service) {
    return service->store && acme_store_is_failing(service->store);
}
