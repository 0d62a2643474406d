#include "proxy/quic/endpoint_private.h"

#include "base/core/memory.h"
#include "base/telemetry/log.h"

#include <errno.h>
#include <fcntl.h>

enum { RETRY_OPEN_MS = 100 };

static void socket_received(udp_socket *sock, const udp_ends *ends, span datagram) {
    quic_dispatch(sock->context, ends, datagram, false);
}

static const udp_receiver receiver = {.received = socket_received};

static void listener_unblocked(loop_task *unblocked) {
    quic_listener *listener = CONTAINER_OF(unblocked, quic_listener, unblocked);
    for (list *link; (link = list_pop_front(&listener->blocked));)
        task_defer(CONTAINER_OF(link, quic_binding, blocked_link)->unblocked);
}

static void listener_close(quic_listener *listener) {
    udp_share_close(&listener->share);
    task_cancel(&listener->unblocked);
    list_remove(&listener->link);
    listener->port->holders--;
    free(listener);
}

static quic_listener *listener_open(quic_endpoint *self, quic_port *port) {
    event_loop *loop = self->update.loop;
    quic_listener *listener = NEW(quic_listener);
    if (!udp_share_open(&listener->share, &port->group, self->worker, self->service->worker_count,
                        loop, listener)) {
        free(listener);
        return NULL;
    }
    listener->endpoint = self;
    listener->port = port;
    port->holders++;
    list_init(&listener->blocked);
    task_init(&listener->unblocked, loop, listener_unblocked);
    listener->share.sockets[0].unblocked = &listener->unblocked;
    list_push_back(&self->listeners, &listener->link);
    return listener;
}

static bool endpoint_prepare(quic_endpoint *self) {
    const quic_service *quic = self->service;
    if (!self->buffers) {
        self->buffers = udp_buffers_create();
        for (quic_id_kind kind = 0; kind < QUIC_ID_KINDS; kind++)
            quic_id_codec_init(&self->codecs[kind], kind, &quic->keys.ids[kind]);
    }
    if (self->inbox.owner)
        return true;
    int fd = fcntl(quic->inboxes[self->worker].read_fd, F_DUPFD_CLOEXEC, 0);
    return fd >= 0 && watch_open_input(&self->inbox, fd, &self->read_inbox);
}

static bool port_follow(quic_endpoint *self, quic_port *port) {
    if (quic_port_is_awaited(port))
        return true;
    quic_listener *listener = quic_listener_find(self, &port->group.at);
    if (listener && listener->port != port)
        listener = NULL;
    if (!quic_port_is_needed(port) || !self->service->is_serving) {
        if (listener)
            listener_close(listener);
        return true;
    }
    if (!listener && endpoint_prepare(self))
        listener = listener_open(self, port);
    return listener && udp_share_start_reading(&listener->share, self->buffers, &receiver);
}

static void endpoint_update(loop_task *update) {
    quic_endpoint *self = CONTAINER_OF(update, quic_endpoint, update);
    quic_service *quic = self->service;
    pthread_mutex_lock(&quic->lock);
    LIST_EACH (link, &quic->ports) {
        quic_port *port = CONTAINER_OF(link, quic_port, link);
        if (!port_follow(self, port)) {
            log_limited(LOG_ERROR, "cannot serve HTTP/3 on %s yet: %s",
                        address_format(&port->group.at).text, strerror(errno));
            timer_set(&self->retry_update, RETRY_OPEN_MS);
        }
    }
    quic_service_sweep(quic);
    pthread_mutex_unlock(&quic->lock);
}

static void endpoint_retry_update(loop_timer *retry) {
    task_defer(&CONTAINER_OF(retry, quic_endpoint, retry_update)->update);
}

quic_endpoint *quic_endpoint_open(quic_service *quic, size_t worker, event_loop *loop,
                                  const quic_handler *handler) {
    quic_endpoint *self = NEW(quic_endpoint);
    self->service = quic;
    self->worker = (uint16_t)worker;
    self->handler = *handler;
    list_init(&self->listeners);
    task_init(&self->update, loop, endpoint_update);
    task_init(&self->read_inbox, loop, quic_dispatch_inbox);
    timer_init(&self->retry_update, loop, endpoint_retry_update);
    pthread_mutex_lock(&quic->lock);
    quic->updates[worker] = &self->update;
    pthread_mutex_unlock(&quic->lock);
    task_defer(&self->update);
    return self;
}

void quic_endpoint_close(quic_endpoint *self) {
    ASSERT(self->ids.count == 0);
    quic_service *quic = self->service;
    pthread_mutex_lock(&quic->lock);
    quic->updates[self->worker] = NULL;
    LIST_EACH (link, &self->listeners)
        listener_close(CONTAINER_OF(link, quic_listener, link));
    quic_service_sweep(quic);
    pthread_mutex_unlock(&quic->lock);
    watch_close_shared(&self->inbox);
    task_cancel(&self->update);
    task_cancel(&self->read_inbox);
    timer_stop(&self->retry_update);
    for (quic_id_kind kind = 0; kind < QUIC_ID_KINDS; kind++)
        quic_id_codec_free(&self->codecs[kind]);
    udp_buffers_free(self->buffers);
    hash_map_free(&self->ids);
    free(self);
}

bool quic_endpoint_is_busy(const quic_endpoint *self) {
    return self->service->connections > 0;
}

span quic_endpoint_token_key(const quic_endpoint *self) {
    return span_make(self->service->keys.token, sizeof self->service->keys.token);
}

quic_listener *quic_listener_find(const quic_endpoint *self, const address *local) {
    quic_listener *wildcard = NULL;
    LIST_EACH (link, &self->listeners) {
        quic_listener *listener = CONTAINER_OF(link, quic_listener, link);
        const address *at = &listener->port->group.at;
        if (address_equal(at, local))
            return listener;
        if (udp_address_covers(at, local))
            wildcard = listener;
    }
    return wildcard;
}

static span header_write(quic_relay_bytes *out, quic_relay_header header, quic_relay_type type) {
    header.type = type;
    return quic_relay_header_write(out, &header);
}

void quic_listener_end_id(quic_listener *listener, const udp_ends *hop,
                          const quic_relay_header *relay, span id) {
    quic_relay_bytes header;
    udp_socket_send_one(&listener->share.sockets[0], hop,
                        header_write(&header, *relay, QUIC_RELAY_ID_ENDED), id);
}

void quic_endpoint_send(quic_endpoint *self, const quic_path *path, span datagrams,
                        size_t segment_size) {
    quic_listener *listener = quic_listener_find(self, &path->listener);
    if (!listener || datagrams.size == 0)
        return;
    ASSERT(segment_size > 0);
    udp_socket *sock = &listener->share.sockets[0];
    quic_relay_bytes header;
    udp_burst burst;
    burst.ends = path->hop;
    burst.prefix =
        path->is_relayed ? header_write(&header, path->relay, QUIC_RELAY_TO_CLIENT) : SPAN("");
    burst.count = 0;
    while (datagrams.size > 0) {
        if (udp_burst_add(&burst, span_first(datagrams, segment_size)))
            datagrams = span_after(datagrams, segment_size);
        else
            udp_socket_send(sock, &burst);
    }
    udp_socket_send(sock, &burst);
}
