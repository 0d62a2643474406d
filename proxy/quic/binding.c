#include "proxy/quic/endpoint_private.h"

#include "base/core/memory.h"

typedef struct id_relay {
    udp_ends hop;
    quic_relay_header header;
} id_relay;

static quic_id_kind kind_of(const quic_path *path) {
    return path->is_relayed ? QUIC_ID_RELAYED : QUIC_ID_DIRECT;
}

static void id_make(quic_endpoint *self, quic_id_kind kind, uint8_t id[QUIC_ID_SIZE]) {
    quic_id_owner owner = {self->service->generation, self->worker};
    do
        quic_id_encode(&self->codecs[kind], owner, id);
    while (hash_map_find(&self->ids, span_make(id, QUIC_ID_SIZE)));
}

void quic_endpoint_make_id(quic_endpoint *self, const quic_path *path, uint8_t id[QUIC_ID_SIZE]) {
    id_make(self, kind_of(path), id);
}

/* A relayed connection's tokens come from its balancer's secret, so that the balancer can reset it
 * when this proxy dies. A sender that makes up a secret learns only tokens that nobody holds. A
 * direct connection's tokens depend on the address that it asked, since two proxies of one host may
 * have the same key. */
static void token_make(quic_id_kind kind, const quic_reset_key *key, const address *asked, span id,
                       uint8_t token[QUIC_RESET_TOKEN_SIZE]) {
    uint8_t scope[18];
    span host = address_host_bytes(asked);
    memcpy(mempcpy(scope, host.data, host.size), &asked->v4.sin_port, 2);
    quic_reset_token(key, span_make(scope, kind == QUIC_ID_DIRECT ? host.size + 2 : 0), id, token);
}

static const quic_reset_key *reset_key_of(const quic_service *quic, const quic_path *path) {
    return path->is_relayed ? &path->relay.secret : &quic->keys.reset;
}

void quic_path_reset_token(const quic_service *quic, const quic_path *path, span id,
                           uint8_t token[QUIC_RESET_TOKEN_SIZE]) {
    token_make(kind_of(path), reset_key_of(quic, path), &path->hop.local, id, token);
}

void quic_binding_open(quic_binding *binding, quic_endpoint *owner, const quic_path *path,
                       loop_task *unblocked) {
    *binding = (quic_binding){.endpoint = owner,
                              .listener = quic_listener_find(owner, &path->listener),
                              .unblocked = unblocked,
                              .kind = kind_of(path),
                              .reset_key = *reset_key_of(owner->service, path),
                              .asked = path->hop.local};
    ASSERT(binding->listener);
    list_init(&binding->ids);
    quic_service_count(owner->service, binding->listener->port, true);
}

static void id_end_at_relay(const bound_id *id) {
    if (id->relay)
        quic_listener_end_id(id->binding->listener, &id->relay->hop, &id->relay->header,
                             id->entry.key);
}

static void id_remove(bound_id *id) {
    id_end_at_relay(id);
    hash_map_remove(&id->binding->endpoint->ids, &id->entry);
    list_remove(&id->link);
    free(id->relay);
    free(id);
}

void quic_binding_close(quic_binding *binding) {
    LIST_EACH (link, &binding->ids)
        id_remove(CONTAINER_OF(link, bound_id, link));
    list_remove(&binding->blocked_link);
    if (binding->listener->last_to_ask_pause == binding)
        binding->listener->last_to_ask_pause = NULL;
    quic_service_count(binding->endpoint->service, binding->listener->port, false);
}

void quic_binding_add_id(quic_binding *binding, span id) {
    if (id.size > QUIC_ID_MOST || hash_map_find(&binding->endpoint->ids, id))
        return;
    bound_id *added = NEW(bound_id);
    added->binding = binding;
    memcpy(added->bytes, id.data, id.size);
    list_push_back(&binding->ids, &added->link);
    hash_map_insert(&binding->endpoint->ids, &added->entry, span_make(added->bytes, id.size));
}

void quic_binding_issue_id(quic_binding *binding, uint8_t id[QUIC_ID_SIZE],
                           uint8_t token[QUIC_RESET_TOKEN_SIZE]) {
    id_make(binding->endpoint, binding->kind, id);
    span made = span_make(id, QUIC_ID_SIZE);
    token_make(binding->kind, &binding->reset_key, &binding->asked, made, token);
    quic_binding_add_id(binding, made);
}

void quic_binding_remove_id(quic_binding *binding, span id) {
    hash_entry *entry = hash_map_find(&binding->endpoint->ids, id);
    if (entry && CONTAINER_OF(entry, bound_id, entry)->binding == binding)
        id_remove(CONTAINER_OF(entry, bound_id, entry));
}

bool quic_binding_may_send(quic_binding *binding) {
    if (!udp_socket_is_blocked(&binding->listener->share.sockets[0]))
        return true;
    if (!list_is_linked(&binding->blocked_link))
        list_push_back(&binding->listener->blocked, &binding->blocked_link);
    return false;
}

void quic_binding_pause_reading(quic_binding *binding, uint64_t most_us) {
    quic_listener *listener = binding->listener;
    if (listener->last_to_ask_pause && listener->last_to_ask_pause != binding)
        udp_socket_pause_reading(&listener->share.sockets[0], most_us);
    listener->last_to_ask_pause = binding;
}

void bound_id_note_path(bound_id *id, const quic_path *path) {
    if (!path->is_relayed || !quic_id_has_form(id->entry.key, QUIC_ID_RELAYED))
        return;
    if (!id->relay)
        id->relay = NEW(id_relay);
    else if (!address_equal(&id->relay->hop.peer, &path->hop.peer))
        id_end_at_relay(id);
    *id->relay = (id_relay){path->hop, path->relay};
}
