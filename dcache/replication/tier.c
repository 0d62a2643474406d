/* The farm's own second tier: a replicator on real sockets. */
#include "dcache/tier/second_tier.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "communicator/transport.h"
#include "dcache/replication/replicator.h"

typedef struct repository_tier {
    second_tier base;
    tier_host *host;
    replicator *core;
    transport *driver;
} repository_tier;

static repository_tier *tier_of(second_tier *base) {
    return CONTAINER_OF(base, repository_tier, base);
}

/* The transport's calls. */

static void on_datagram(void *context, const arrival *datagram, uint64_t now_ms) {
    replicator_receive(((repository_tier *)context)->core, datagram, now_ms);
}

static stream *on_connection(void *context, const address *from, uint64_t now_ms) {
    return replicator_accept(((repository_tier *)context)->core, from, now_ms);
}

static uint64_t on_turn(void *context, uint64_t now_ms) {
    return replicator_run(((repository_tier *)context)->core, now_ms);
}

static void on_role_stream(void *context, int fd, const address *from) {
    tier_host *host = ((repository_tier *)context)->host;
    host->take_stream(host, fd, from);
}

/* The host's calls. */

static void tier_start(second_tier *base) {
    repository_tier *tier = tier_of(base);
    transport_start(tier->driver, replicator_communicator(tier->core),
                    tier->host->take_stream ? on_role_stream : NULL);
}

static void tier_write(second_tier *base, const record *item, tier_ticket ticket) {
    replicator_write(tier_of(base)->core, item, ticket, clock_monotonic_ms());
}

static void tier_flush(second_tier *base) {
    transport_flush(tier_of(base)->driver);
}

static void tier_look_up(second_tier *base, span key, tier_ticket ticket) {
    transport_receive(tier_of(base)->driver); /* the record may be among them */
    replicator_look_up(tier_of(base)->core, key, ticket, clock_monotonic_ms());
}

static void tier_ask_in_force(second_tier *base, span key, record_version version,
                              tier_ticket ticket) {
    replicator_ask_in_force(tier_of(base)->core, key, version, ticket);
}

static void tier_broadcast(second_tier *base, broadcast_kind kind, span payload) {
    _Static_assert((size_t)BROADCAST_PAYLOAD_MAX <= PIECE_SIZE_MAX, "a broadcast fits a datagram");
    communicator_broadcast(replicator_communicator(tier_of(base)->core), kind, payload);
}

static void tier_host_advanced(second_tier *base) {
    transport_wake(tier_of(base)->driver);
}

static void tier_set_keys(second_tier *base, const farm_keys *keys) {
    communicator_set_keys(replicator_communicator(tier_of(base)->core), keys);
    transport_wake(tier_of(base)->driver);
}

static tier_status tier_report(second_tier *base) {
    return replicator_status(tier_of(base)->core);
}

static void tier_visit_members(second_tier *base, tier_member_visitor *visit, void *context) {
    replicator_visit_members(tier_of(base)->core, clock_monotonic_ms(), visit, context);
}

static void tier_pause(second_tier *base, bool is_paused) {
    transport_pause(tier_of(base)->driver, is_paused);
}

static void tier_close(second_tier *base) {
    repository_tier *tier = tier_of(base);
    replicator_stop(tier->core, clock_monotonic_ms());
    transport_close(tier->driver);
    replicator_destroy(tier->core);
    free(tier);
}

static const tier_methods methods = {
    .start = tier_start,
    .write = tier_write,
    .flush = tier_flush,
    .look_up = tier_look_up,
    .ask_in_force = tier_ask_in_force,
    .broadcast = tier_broadcast,
    .host_advanced = tier_host_advanced,
    .set_keys = tier_set_keys,
    .status = tier_report,
    .visit_members = tier_visit_members,
    .pause = tier_pause,
    .close = tier_close,
};

second_tier *repository_tier_open(tier_host *host, const farm_options *options,
                                  const farm_keys *keys, fault *why) {
    repository_tier *tier = NEW(repository_tier);
    transport_settings sockets = {.listen = options->listen,
                                  .group = options->multicast,
                                  .receive_buffer_bytes = options->receive_buffer_bytes,
                                  .join = options->join.items,
                                  .join_count = options->join.count,
                                  .user = {on_datagram, on_connection, on_turn, tier}};
    tier->base.methods = &methods;
    tier->host = host;
    tier->driver = transport_open(host->loop, &sockets, why);
    if (!tier->driver) {
        free(tier);
        return NULL;
    }
    communicator_settings node = {.name = host->name,
                                  .is_repository = host->role == FARM_REPOSITORY,
                                  .expects_repository =
                                      options->second_tier == SECOND_TIER_REPOSITORIES,
                                  .advertised = options->advertise,
                                  .group = options->multicast,
                                  .keys = keys,
                                  .ports = transport_ports(tier->driver)};
    tier->core = replicator_create(host, &node);
    return &tier->base;
}
