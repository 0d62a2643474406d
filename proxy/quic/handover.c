/* What the service passes to a successor: its keys, its generation, its ports, and the inboxes of
 * the processes that still have connections. The successor reads the sockets from then on, and
 * forwards to those inboxes. */
#include "proxy/quic/service_private.h"

#include "base/net/address_codec.h"
#include "base/quic/key_codec.h"
#include "base/telemetry/log.h"

#include <errno.h>

#define PART_NAME "quic"

/* An inbox ignores an empty message. One whose process has ended refuses it. */
static bool is_alive(const quic_predecessor *old) {
    return send(old->inbox.fd, "", 0, MSG_NOSIGNAL) == 0 || errno == EAGAIN;
}

static void keys_save(const quic_keys *keys, buffer *state) {
    for (quic_id_kind kind = 0; kind < QUIC_ID_KINDS; kind++)
        buffer_append_id_key(state, &keys->ids[kind]);
    buffer_append(state, span_make(keys->reset.secret, sizeof keys->reset.secret));
    buffer_append(state, span_make(keys->path.secret, sizeof keys->path.secret));
    buffer_append(state, span_make(keys->token, sizeof keys->token));
}

static void keys_load(quic_keys *keys, cursor *at) {
    for (quic_id_kind kind = 0; kind < QUIC_ID_KINDS; kind++)
        keys->ids[kind] = cursor_id_key(at);
    cursor_copy(at, keys->reset.secret, sizeof keys->reset.secret);
    cursor_copy(at, keys->path.secret, sizeof keys->path.secret);
    cursor_copy(at, keys->token, sizeof keys->token);
}

static void process_save(buffer *state, uint16_t generation, int inbox_fd) {
    buffer_append_integer(state, generation, 2);
    buffer_append_integer(state, socket_identity(inbox_fd), 8);
}

static int give(void *context, buffer *state) {
    quic_service *quic = context;
    buffer_reserve(state, 4 * KIB); /* so that it leaves no copy of the keys behind as it grows */
    keys_save(&quic->keys, state);
    buffer_append_integer(state, quic->generation, 2);
    pthread_mutex_lock(&quic->lock);
    LIST_EACH (link, &quic->ports) {
        const quic_port *port = CONTAINER_OF(link, quic_port, link);
        if (!quic_port_is_awaited(port))
            buffer_append_address(state, &port->group.at);
    }
    pthread_mutex_unlock(&quic->lock);
    buffer_append_address(state, &(address){0});
    if (quic->inboxes)
        process_save(state, quic->generation, quic->inboxes[0].write_fd);
    for (size_t i = 0; i < quic->predecessor_count; i++)
        if (is_alive(&quic->predecessors[i]))
            process_save(state, quic->predecessors[i].generation, quic->predecessors[i].inbox.fd);
    return -1;
}

/* The newest come first, so the oldest are the ones that find no room. */
static void predecessors_load(quic_service *quic, cursor *at) {
    while (at->rest.size > 0 && quic->predecessor_count < QUIC_PREDECESSORS_MOST) {
        uint16_t generation = (uint16_t)cursor_integer(at, 2);
        int fd = inherited_socket_take_by_identity(cursor_integer(at, 8));
        if (fd < 0)
            continue;
        quic_predecessor *old = &quic->predecessors[quic->predecessor_count++];
        old->generation = generation;
        offered_fd_add(&old->inbox, fd, NULL);
    }
    if (at->rest.size > 0)
        log_warning("over %d old processes still run; the oldest lose their HTTP/3 connections",
                    QUIC_PREDECESSORS_MOST);
}

/* Every port is kept, even one that the new config lacks: nobody else would read it. */
static bool state_load(quic_service *quic, span state, fault *why) {
    cursor at = cursor_over(state);
    keys_load(&quic->keys, &at);
    quic->generation = (uint16_t)(cursor_integer(&at, 2) + 1);
    for (address where = cursor_address(&at); address_port(&where); where = cursor_address(&at)) {
        quic_port *port = quic_service_bind(quic, &where, why);
        if (!port)
            return false;
        port->is_kept = true;
    }
    predecessors_load(quic, &at);
    return !at.failed || fault_set(why, "the old process's HTTP/3 state cannot be read");
}

bool quic_service_join_upgrades(quic_service *quic, service *running, fault *why) {
    buffer state = {0};
    bool is_done = !service_inherit(running, PART_NAME, &state, NULL) ||
                   state_load(quic, buffer_span(&state), why);
    buffer_free_secret(&state);
    service_add_part(running, &(handover_part){PART_NAME, give, .context = quic});
    return is_done;
}

void quic_service_check_predecessors(quic_service *quic) {
    if (quic->are_predecessors_gone)
        return;
    for (size_t i = 0; i < quic->predecessor_count; i++)
        if (is_alive(&quic->predecessors[i]))
            return;
    quic->are_predecessors_gone = true;
    pthread_mutex_lock(&quic->lock);
    LIST_EACH (link, &quic->ports)
        CONTAINER_OF(link, quic_port, link)->is_kept = false;
    quic_service_end_change(quic);
}
