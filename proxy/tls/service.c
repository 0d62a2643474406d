#include "proxy/tls/service_private.h"

#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"

#include <pthread.h>

enum { READY_POLL_MS = 10, FULL_RETRY_MS = 1000 };

METRIC_COUNTER(rotations, METRICS_PROXY, "tlsfarm_tls_ticket_keys_total",
               "Ticket keys that this proxy made and put to use.");

struct tls_service {
    event_loop *loop;
    dcache *farm;
    dcache_client *records;
    dcache_subscription *revocations;
    tls_managed *managed;
    tls_session_options options;
    session_id_generator ids;
    loop_timer rotation;
    dcache_wait spreading;
    ticket_key next_key; /* while it spreads */

    /* Each worker copies these, under the lock, when it sees that `secrets_version` has changed. */
    pthread_mutex_t lock;
    dcache_secrets tag_secrets;
    ticket_key sealing_key;
    _Atomic uint64_t secrets_version, revocation_count;
    atomic_bool is_ready;
};

static void share(tls_service *service, const ticket_key *sealing_key) {
    pthread_mutex_lock(&service->lock);
    service->tag_secrets = service->ids.secrets;
    service->sealing_key = *sealing_key;
    service->secrets_version++;
    pthread_mutex_unlock(&service->lock);
}

/* A key that no node acknowledged is used anyway. Replication continues, and until the key reaches
 * a node its tickets cost that node a look-up, or at worst a full handshake. */
static void on_key_replicated(dcache_wait *wait, dcache_result result) {
    tls_service *service = CONTAINER_OF(wait, tls_service, spreading);
    if (result == DCACHE_FULL) {
        log_limited(LOG_WARNING, "no room for a new ticket key; raise `farm.memory`");
        timer_set(&service->rotation, FULL_RETRY_MS);
    } else {
        share(service, &service->next_key);
        metric_add(&rotations, 1);
    }
    explicit_bzero(&service->next_key, sizeof service->next_key);
    service->is_ready = true;
}

static void rotate(loop_timer *rotation) {
    tls_service *service = CONTAINER_OF(rotation, tls_service, rotation);
    if (!dcache_is_ready(service->farm)) { /* nobody would hear of the key yet */
        timer_set(rotation, READY_POLL_MS);
        return;
    }
    ticket_key_terms terms = ticket_key_terms_for(&service->options);
    timer_set(rotation, terms.rotation_ms);
    dcache_cancel(&service->spreading);

    ticket_key *key = &service->next_key;
    session_id_generate(&service->ids, key->name, sizeof key->name);
    random_secure(key->cipher_secret, sizeof key->cipher_secret);
    random_secure(key->mac_secret, sizeof key->mac_secret);
    key->seals_until_ms = loop_now_ms(service->loop) + terms.sealing_ms;
    dcache_result result =
        ticket_key_publish(key, service->records, terms.record_ms, &service->spreading);
    if (result != DCACHE_WAITING)
        on_key_replicated(&service->spreading, result);
}

static void count_revocation(void *service, const dcache_change *change) {
    (void)change;
    ((tls_service *)service)->revocation_count++;
}

tls_service *tls_service_create(event_loop *loop, dcache *records,
                                const tls_session_options *options) {
    tls_service *service = NEW(tls_service);
    service->loop = loop;
    service->farm = records;
    service->managed = tls_managed_create();
    service->records = dcache_client_open(records, loop);
    service->spreading.done = on_key_replicated;
    pthread_mutex_init(&service->lock, NULL);
    session_id_generator_init(&service->ids);
    timer_init(&service->rotation, loop, rotate);
    service->revocations = dcache_subscribe(records, TABLE_REVOCATIONS, count_revocation, service);
    tls_service_configure(service, options);
    return service;
}

void tls_service_configure(tls_service *service, const tls_session_options *options) {
    bool keeps_key = options->mode == service->options.mode &&
                     options->lifetime_ms == service->options.lifetime_ms &&
                     options->ticket_rotation_ms == service->options.ticket_rotation_ms;
    service->options = *options;
    dcache_derive_secrets(service->farm, "session id tag", &service->ids.secrets);

    if (options->mode == TLS_SESSIONS_CACHE) {
        timer_stop(&service->rotation);
        dcache_cancel(&service->spreading);
        explicit_bzero(&service->next_key, sizeof service->next_key);
        share(service, &(ticket_key){0});
        service->is_ready = true;
        return;
    }
    share(service, &service->sealing_key);
    if (!keeps_key)
        rotate(&service->rotation);
}

bool tls_service_is_ready(const tls_service *service) {
    return service->is_ready;
}

tls_managed *tls_service_managed(const tls_service *service) {
    return service->managed;
}

void tls_service_free(tls_service *service) {
    if (!service)
        return;
    timer_stop(&service->rotation);
    dcache_unsubscribe(service->revocations);
    dcache_client_close(service->records);
    session_id_generator_free(&service->ids);
    tls_managed_free(service->managed);
    pthread_mutex_destroy(&service->lock);
    memory_free_secret(service, sizeof *service);
}

tls_worker *tls_worker_create(tls_service *service, dcache_client *records) {
    tls_worker *worker = NEW(tls_worker);
    worker->service = service;
    worker->farm = service->farm;
    worker->records = records;
    worker->ticket_cipher = memory_checked(EVP_CIPHER_fetch(NULL, "AES-256-CBC", NULL));
    session_id_generator_init(&worker->ids);
    return worker;
}

void tls_worker_free(tls_worker *worker) {
    if (!worker)
        return;
    session_id_generator_free(&worker->ids);
    session_templates_free(&worker->templates);
    EVP_CIPHER_free(worker->ticket_cipher);
    memory_free_secret(worker, sizeof *worker);
}

void tls_worker_refresh(tls_worker *worker) {
    tls_service *service = worker->service;
    if (worker->secrets_version == service->secrets_version)
        return;
    pthread_mutex_lock(&service->lock);
    worker->ids.secrets = service->tag_secrets;
    worker->sealing_key = service->sealing_key;
    worker->secrets_version = service->secrets_version;
    pthread_mutex_unlock(&service->lock);
}

uint64_t tls_worker_revocation_count(const tls_worker *worker) {
    return worker->service->revocation_count;
}
