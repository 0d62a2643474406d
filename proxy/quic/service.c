#include "proxy/quic/service_private.h"

#include "base/core/memory.h"
#include "base/core/random.h"

#include <unistd.h>

enum { INBOX_BYTES = 1024 * 1024 };

quic_service *quic_service_create(size_t worker_count, const quic_reset_key *reset_key) {
    quic_service *service = NEW(quic_service);
    service->worker_count = worker_count;
    service->updates = memory_zeroed(worker_count, sizeof(loop_task *));
    random_from_kernel(&service->keys, sizeof service->keys);
    if (reset_key)
        service->keys.reset = *reset_key;
    pthread_mutex_init(&service->lock, NULL);
    list_init(&service->ports);
    return service;
}

static void inboxes_close(quic_inbox *inboxes, size_t count) {
    for (size_t i = 0; i < count; i++) {
        close(inboxes[i].read_fd);
        close(inboxes[i].write_fd);
    }
    free(inboxes);
}

static bool inboxes_open(quic_service *service, fault *why) {
    if (service->inboxes)
        return true;
    quic_inbox *inboxes = memory_zeroed(service->worker_count, sizeof *inboxes);
    for (size_t i = 0; i < service->worker_count; i++) {
        int fds[2], size = INBOX_BYTES;
        if (socketpair(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, fds) != 0) {
            fault_set_errno(why, "cannot make the sockets that HTTP/3 needs between workers");
            inboxes_close(inboxes, i);
            return false;
        }
        setsockopt(fds[1], SOL_SOCKET, SO_SNDBUF, &size, sizeof size);
        inboxes[i] = (quic_inbox){fds[0], fds[1]};
    }
    service->inboxes = inboxes;
    return true;
}

static void port_close(quic_port *port) {
    list_remove(&port->link);
    udp_group_close(&port->group);
    free(port);
}

static quic_port *port_find(const quic_service *service, const address *at) {
    LIST_EACH (link, &service->ports) {
        quic_port *port = CONTAINER_OF(link, quic_port, link);
        if (address_equal(&port->group.at, at))
            return port;
    }
    return NULL;
}

static quic_port *port_bind(quic_service *service, const address *at, fault *why) {
    udp_group group;
    if (!inboxes_open(service, why) || !udp_group_listen(&group, at, service->worker_count, why))
        return NULL;
    quic_port *port = NEW(quic_port);
    port->group = group;
    quic_relay_steer(group.fds[0], group.count);
    list_push_back(&service->ports, &port->link);
    return port;
}

void quic_service_sweep(quic_service *service) {
    LIST_EACH (link, &service->ports) {
        quic_port *port = CONTAINER_OF(link, quic_port, link);
        if (!port->is_reserved && port->holders == 0 && !quic_port_is_needed(port))
            port_close(port);
    }
}

/* Makes a change known to the endpoints, and unlocks. */
static void change_end(quic_service *service) {
    quic_service_sweep(service);
    for (size_t i = 0; i < service->worker_count; i++)
        if (service->updates[i])
            task_post(service->updates[i]);
    pthread_mutex_unlock(&service->lock);
}

bool quic_service_reserve(quic_service *service, const address *at, fault *why) {
    pthread_mutex_lock(&service->lock);
    quic_port *port = port_find(service, at);
    if (!port)
        port = port_bind(service, at, why);
    if (port)
        port->is_reserved = true;
    pthread_mutex_unlock(&service->lock);
    return port != NULL;
}

static void reservations_end(quic_service *service, bool commits) {
    pthread_mutex_lock(&service->lock);
    LIST_EACH (link, &service->ports) {
        quic_port *port = CONTAINER_OF(link, quic_port, link);
        if (commits)
            port->is_accepting = port->is_reserved && !service->is_finishing;
        port->is_reserved = false;
    }
    change_end(service);
}

void quic_service_commit(quic_service *service) {
    reservations_end(service, true);
}

void quic_service_cancel(quic_service *service) {
    reservations_end(service, false);
}

void quic_service_serve(quic_service *service) {
    pthread_mutex_lock(&service->lock);
    service->is_serving = true;
    change_end(service);
}

void quic_service_finish(quic_service *service) {
    pthread_mutex_lock(&service->lock);
    service->is_finishing = true;
    LIST_EACH (link, &service->ports)
        CONTAINER_OF(link, quic_port, link)->is_accepting = false;
    change_end(service);
}

void quic_service_count(quic_service *service, quic_port *port, bool has_begun) {
    size_t step = has_begun ? 1 : SIZE_MAX;
    service->connections += step;
    size_t before = atomic_fetch_add(&port->connections, step);
    /* A port that takes no more connections is open only while it has one. */
    if (!port->is_accepting && (before == 0 || before + step == 0)) {
        pthread_mutex_lock(&service->lock);
        change_end(service);
    }
}

void quic_service_destroy(quic_service *service) {
    if (!service)
        return;
    LIST_EACH (link, &service->ports)
        port_close(CONTAINER_OF(link, quic_port, link));
    if (service->inboxes)
        inboxes_close(service->inboxes, service->worker_count);
    for (size_t i = 0; i < service->predecessor_count; i++)
        close(service->predecessors[i].inbox_fd);
    pthread_mutex_destroy(&service->lock);
    free(service->updates);
    memory_free_secret(service, sizeof *service);
}
