#include "proxy/quic/service_private.h"

#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/telemetry/log.h"
#include "proxy/quic/port_holder.h"

#include <errno.h>
#include <unistd.h>

enum { INBOX_BYTES = 1024 * 1024 };

quic_service *quic_service_create(size_t worker_count, const quic_reset_key *reset_key) {
    quic_service *quic = NEW(quic_service);
    quic->worker_count = worker_count;
    quic->updates = memory_zeroed(worker_count, sizeof(loop_task *));
    random_from_kernel(&quic->keys, sizeof quic->keys);
    if (reset_key)
        quic->keys.reset = *reset_key;
    pthread_mutex_init(&quic->lock, NULL);
    list_init(&quic->ports);
    return quic;
}

static void inboxes_close(quic_inbox *inboxes, size_t count) {
    for (size_t i = 0; i < count; i++) {
        close(inboxes[i].read_fd);
        close(inboxes[i].write_fd);
    }
    free(inboxes);
}

static bool inboxes_open(quic_service *quic, fault *why) {
    if (quic->inboxes)
        return true;
    quic_inbox *inboxes = memory_zeroed(quic->worker_count, sizeof *inboxes);
    for (size_t i = 0; i < quic->worker_count; i++) {
        int fds[2], size = INBOX_BYTES;
        if (socketpair(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, fds) != 0) {
            fault_set_errno(why, "cannot make the sockets that HTTP/3 needs between workers");
            inboxes_close(inboxes, i);
            return false;
        }
        setsockopt(fds[1], SOL_SOCKET, SO_SNDBUF, &size, sizeof size);
        inboxes[i] = (quic_inbox){fds[0], fds[1]};
    }
    quic->inboxes = inboxes;
    offered_fd_add(&quic->own_inbox, inboxes[0].write_fd, NULL);
    return true;
}

static void port_close(quic_port *port) {
    list_remove(&port->link);
    udp_group_close(&port->group);
    free(port);
}

static quic_port *port_find(const quic_service *quic, const address *at) {
    LIST_EACH (link, &quic->ports) {
        quic_port *port = CONTAINER_OF(link, quic_port, link);
        if (address_equal(&port->group.at, at))
            return port;
    }
    return NULL;
}

static bool port_listen(const quic_service *quic, quic_port *port, fault *why) {
    udp_group group;
    if (!udp_group_listen(&group, &port->group.at, quic->worker_count, why))
        return false;
    port->group = group;
    quic_relay_steer(group.fds[0], group.count);
    return true;
}

/* A draining proxy closes its TCP listener at once, but needs its UDP port to the end. */
static bool port_listen_or_await(const quic_service *quic, quic_port *port, fault *why) {
    if (port_listen(quic, port, why))
        return true;
    if (errno != EADDRINUSE)
        return false;
    if (!quic_port_holder_is_leaving(&port->group.at))
        return port_listen(quic, port, why); /* it may just have left */
    log_warning("a draining proxy still has UDP %s; HTTP/3 begins there when it has finished",
                address_format(&port->group.at).text);
    return true;
}

quic_port *quic_service_bind(quic_service *quic, const address *at, fault *why) {
    quic_port *port = NEW(quic_port);
    port->group.at = *at;
    if (!inboxes_open(quic, why) || !port_listen_or_await(quic, port, why)) {
        free(port);
        return NULL;
    }
    list_push_back(&quic->ports, &port->link);
    return port;
}

void quic_service_bind_awaited(quic_service *quic) {
    bool has_bound = false;
    pthread_mutex_lock(&quic->lock);
    LIST_EACH (link, &quic->ports) {
        quic_port *port = CONTAINER_OF(link, quic_port, link);
        if (!quic_port_is_awaited(port))
            continue;
        fault why;
        if (port_listen(quic, port, &why)) {
            log_info("HTTP/3 now has UDP %s", address_format(&port->group.at).text);
            has_bound = true;
        } else if (errno != EADDRINUSE) {
            log_limited(LOG_ERROR, "HTTP/3 is not served: %s", why.text);
        }
    }
    if (has_bound)
        quic_service_end_change(quic);
    else
        pthread_mutex_unlock(&quic->lock);
}

void quic_service_sweep(quic_service *quic) {
    LIST_EACH (link, &quic->ports) {
        quic_port *port = CONTAINER_OF(link, quic_port, link);
        if (!port->is_reserved && port->holders == 0 && !quic_port_is_needed(port))
            port_close(port);
    }
}

void quic_service_end_change(quic_service *quic) {
    quic_service_sweep(quic);
    for (size_t i = 0; i < quic->worker_count; i++)
        if (quic->updates[i])
            task_post(quic->updates[i]);
    pthread_mutex_unlock(&quic->lock);
}

bool quic_service_reserve(quic_service *quic, const address *at, fault *why) {
    pthread_mutex_lock(&quic->lock);
    quic_port *port = port_find(quic, at);
    if (!port)
        port = quic_service_bind(quic, at, why);
    if (port)
        port->is_reserved = true;
    pthread_mutex_unlock(&quic->lock);
    return port != NULL;
}

static void reservations_end(quic_service *quic, bool commits) {
    pthread_mutex_lock(&quic->lock);
    LIST_EACH (link, &quic->ports) {
        quic_port *port = CONTAINER_OF(link, quic_port, link);
        if (commits)
            port->is_accepting = port->is_reserved && !quic->is_finishing;
        port->is_reserved = false;
    }
    quic_service_end_change(quic);
}

void quic_service_commit(quic_service *quic) {
    reservations_end(quic, true);
}

void quic_service_cancel(quic_service *quic) {
    reservations_end(quic, false);
}

void quic_service_serve(quic_service *quic) {
    pthread_mutex_lock(&quic->lock);
    quic->is_serving = true;
    quic_service_end_change(quic);
}

void quic_service_finish(quic_service *quic) {
    pthread_mutex_lock(&quic->lock);
    quic->is_finishing = true;
    LIST_EACH (link, &quic->ports)
        CONTAINER_OF(link, quic_port, link)->is_accepting = false;
    quic_service_end_change(quic);
}

void quic_service_count(quic_service *quic, quic_port *port, bool has_begun) {
    size_t step = has_begun ? 1 : SIZE_MAX;
    quic->connections += step;
    size_t before = atomic_fetch_add(&port->connections, step);
    /* A port that takes no more connections is open only while it has one. */
    if (!port->is_accepting && (before == 0 || before + step == 0)) {
        pthread_mutex_lock(&quic->lock);
        quic_service_end_change(quic);
    }
}

void quic_service_destroy(quic_service *quic) {
    if (!quic)
        return;
    LIST_EACH (link, &quic->ports)
        port_close(CONTAINER_OF(link, quic_port, link));
    offered_fd_remove(&quic->own_inbox);
    if (quic->inboxes)
        inboxes_close(quic->inboxes, quic->worker_count);
    for (size_t i = 0; i < quic->predecessor_count; i++) {
        offered_fd_remove(&quic->predecessors[i].inbox);
        close(quic->predecessors[i].inbox.fd);
    }
    pthread_mutex_destroy(&quic->lock);
    free(quic->updates);
    memory_free_secret(quic, sizeof *quic);
}
