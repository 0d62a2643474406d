#include "balancer/relay.h"

#include "base/core/memory.h"
#include "base/net/proxy_protocol.h"
#include "base/net/socket.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"

#include <errno.h>
#include <inttypes.h>
#include <linux/sockios.h>
#include <sys/ioctl.h>
#include <unistd.h>

enum { ATTEMPT_LIMIT = 16, LAST_BYTES_POLL_MS = 10, LAST_BYTES_WAIT_MS = 10 * 1000 };

typedef enum relay_ending {
    ENDED_FINISHED,
    ENDED_CLIENT_RESET,
    ENDED_BACKEND_RESET,
    ENDED_IDLE,
    ENDED_STOPPED,
    /* These never reached a backend. */
    ENDED_NO_BACKEND,
    ENDED_UNREACHABLE,
    ENDED_LIMIT,
} relay_ending;

static const char *const ending_names[] = {
    [ENDED_FINISHED] = "finished",
    [ENDED_CLIENT_RESET] = "client_reset",
    [ENDED_BACKEND_RESET] = "backend_reset",
    [ENDED_IDLE] = "idle",
    [ENDED_STOPPED] = "stopped",
    [ENDED_NO_BACKEND] = "no_backend",
    [ENDED_UNREACHABLE] = "unreachable",
    [ENDED_LIMIT] = "limit",
};

typedef enum direction { TO_BACKEND, TO_CLIENT } direction;
static const char *const direction_names[] = {"to_backend", "to_client"};

METRIC_COUNTER(accepted, METRICS_BALANCER, "tlsfarm_balancer_connections_total",
               "Client connections accepted.");
METRIC_COUNTER_BY(endings, METRICS_BALANCER, "tlsfarm_balancer_closes_total",
                  "Client connections that ended, by reason.", "reason", ending_names);
METRIC_COUNTER(retries, METRICS_BALANCER, "tlsfarm_balancer_retries_total",
               "Connects to another backend after one had failed.");
METRIC_COUNTER_BY(relayed, METRICS_BALANCER, "tlsfarm_balancer_bytes_total", "Bytes relayed.",
                  "direction", direction_names);
METRIC_HISTOGRAM(connect_time, METRICS_BALANCER, "tlsfarm_balancer_connect_seconds",
                 "From accepting a client to reaching its backend, retries included.");

typedef struct relay_failure {
    relay_ending ending;
    int queued_bytes; /* on their way to the side that has not failed */
    uint64_t since_ms;
} relay_failure;

typedef struct relay {
    relay_set *relays;
    list link;
    loop_task task;
    loop_timer deadline;
    watch client, backend;
    flow flows[2]; /* by direction */
    destination *target;
    bool is_connected;
    relay_failure failure;

    /* Needed until it is connected. */
    address peer;
    uint16_t backend_port;
    uint64_t accepted_us;
    ARRAY_OF(backend_id) failed;
} relay;

static void backend_drop(relay *pair) {
    watch_close(&pair->backend);
    if (pair->is_connected)
        pair->target->active--;
    if (pair->target)
        destination_release(pair->target);
    pair->target = NULL;
}

/* A truncated stream is reset, so that it does not look complete. A complete one gets a plain
 * close, after which the kernel still delivers the rest to a slow reader. */
static void reset_unless_whole(const watch *side, const flow *to, relay_ending ending) {
    if (to->status != FLOW_ENDED || ending == ENDED_CLIENT_RESET || ending == ENDED_BACKEND_RESET)
        socket_reset_on_close(side->fd);
}

static void relay_end(relay *pair, relay_ending ending) {
    relay_set *relays = pair->relays;
    metric_add_at(&endings, ending, 1);
    if (pair->is_connected) {
        reset_unless_whole(&pair->client, &pair->flows[TO_CLIENT], ending);
        reset_unless_whole(&pair->backend, &pair->flows[TO_BACKEND], ending);
    }
    watch_close(&pair->client);
    backend_drop(pair);
    flow_free(&pair->flows[TO_BACKEND], &relays->tools);
    flow_free(&pair->flows[TO_CLIENT], &relays->tools);
    task_cancel(&pair->task);
    timer_stop(&pair->deadline);
    list_remove(&pair->link);
    free(pair->failed.items);
    free(pair);
    relays->shared->connections--;
    if (relays->emptied && list_is_empty(&relays->open))
        task_defer(relays->emptied);
}

static bool is_our_shortage(int error) {
    return error == EMFILE || error == ENFILE || error == ENOBUFS || error == ENOMEM ||
           error == ENOSPC || error == EADDRNOTAVAIL;
}

static address backend_address(const relay *pair) {
    return destination_address(pair->target, pair->backend_port);
}

static void attempt_fail(relay *pair, int error) {
    destination *target = pair->target;
    target->connect_failures++;
    address at = backend_address(pair);
    log_limited(LOG_WARNING, "balancer: cannot connect to %s: %s", address_format(&at).text,
                strerror(error));
    if (!is_our_shortage(error) && !atomic_exchange(&target->is_suspect, true))
        task_post(pair->relays->shared->suspicion);
    if (!pair->failed.items)
        pair->failed.items = memory_zeroed(ATTEMPT_LIMIT, sizeof(backend_id));
    pair->failed.items[pair->failed.count++] = target->id;
    backend_drop(pair);
}

/* Starts a connect to the best backend that has not failed this client, or ends the relay. */
static void attempt_next(relay *pair) {
    relay_set *relays = pair->relays;
    routing_refresh(relays->shared, &relays->table);
    const routing_table *table = relays->table;
    uint8_t bucket = routing_bucket(table->settings.spread, &pair->peer);
    while (pair->failed.count < ATTEMPT_LIMIT) {
        destination *target = routing_pick(table, bucket, pair->failed.items, pair->failed.count);
        if (!target)
            break;
        if (pair->failed.count > 0)
            metric_add(&retries, 1);
        pair->target = destination_hold(target);
        address at = backend_address(pair);
        int fd = socket_connect(&at);
        if (fd >= 0 && watch_open(&pair->backend, fd, &pair->task)) {
            timer_set(&pair->deadline, table->settings.connect_timeout_ms);
            return;
        }
        attempt_fail(pair, errno);
    }
    relay_end(pair, pair->failed.count > 0 ? ENDED_UNREACHABLE : ENDED_NO_BACKEND);
}

static void deadline_renew(relay *pair) {
    const relay_settings *settings = &pair->relays->table->settings;
    uint64_t wait_ms = settings->idle_timeout_ms;
    if (flow_is_over(&pair->flows[TO_BACKEND]) || flow_is_over(&pair->flows[TO_CLIENT]))
        wait_ms = MIN(wait_ms, settings->half_closed_timeout_ms);
    timer_set(&pair->deadline, wait_ms);
}

static void attempt_succeed(relay *pair) {
    pair->is_connected = true;
    pair->target->active++;
    pair->target->connections++;
    metric_observe_us(&connect_time, loop_now_us(pair->relays->loop) - pair->accepted_us);
    if (pair->relays->table->settings.proxy_protocol) {
        address local = socket_local_address(pair->client.fd);
        proxy_header_write(&pair->flows[TO_BACKEND].held, &pair->peer, &local);
    }
    deadline_renew(pair);
}

/* Whether the backend is connected. If not, the relay may have ended. */
static bool attempt_advance(relay *pair) {
    if (pair->client.broken) {
        relay_end(pair, ENDED_CLIENT_RESET);
        return false;
    }
    /* EPIPE comes from a backend that accepted, and may have spoken, before it closed. */
    int error = pair->backend.broken ? socket_error(pair->backend.fd) : 0;
    if (error != 0 && error != EPIPE) {
        attempt_fail(pair, error);
        attempt_next(pair);
        return false;
    }
    if (pair->backend.writable)
        attempt_succeed(pair);
    return pair->is_connected;
}

/* Whether a side has failed, with all that it had sent passed on. */
static bool side_has_failed(const watch *side, const flow *from, const flow *to) {
    if (from->status == FLOW_SOURCE_FAILED)
        return true;
    /* `broken` is also set when both directions have closed normally, which is not a failure. */
    return flow_is_over(from) && (flow_lost_sink(to) || (side->broken && !flow_is_over(to)));
}

/* One side has failed, so the other must be reset. A reset discards what the kernel has yet to
 * deliver, such as the end of a reply, so wait as long as the send queue keeps shrinking. No event
 * reports that it is empty, so this polls. */
static void relay_fail(relay *pair, relay_ending ending) {
    const watch *survivor = ending == ENDED_CLIENT_RESET ? &pair->backend : &pair->client;
    uint64_t now_ms = loop_now_ms(pair->relays->loop);
    int queued_bytes = 0;
    if (!survivor->broken)
        ioctl(survivor->fd, SIOCOUTQ, &queued_bytes);
    if (queued_bytes != pair->failure.queued_bytes)
        pair->failure = (relay_failure){ending, queued_bytes, now_ms};
    uint64_t stalled_ms = now_ms - pair->failure.since_ms;
    if (queued_bytes == 0 || stalled_ms >= LAST_BYTES_WAIT_MS)
        relay_end(pair, ending);
    else
        timer_set(&pair->deadline, MAX(stalled_ms, (uint64_t)LAST_BYTES_POLL_MS));
}

static bool relay_is_failing(const relay *pair) {
    return pair->failure.queued_bytes > 0;
}

/* True if the flow moved bytes or came to its end. */
static bool relay_pump(relay *pair, direction way, watch *source, watch *sink) {
    flow *stream = &pair->flows[way];
    if (flow_is_over(stream))
        return false;
    size_t sent_bytes = flow_pump(stream, source, sink, &pair->relays->tools);
    metric_add_at(&relayed, way, sent_bytes);
    if (stream->status == FLOW_YIELDED)
        task_defer(&pair->task);
    return sent_bytes > 0 || flow_is_over(stream);
}

/* A reset is reported once: if a write got the error, later reads see a normal end of stream. */
static void pass_on_end(const flow *stream, const flow *opposite, const watch *sink) {
    if (stream->status == FLOW_ENDED && opposite->status != FLOW_SINK_FAILED)
        shutdown(sink->fd, SHUT_WR);
}

static void relay_run(loop_task *task) {
    relay *pair = CONTAINER_OF(task, relay, task);
    if (relay_is_failing(pair) || (!pair->is_connected && !attempt_advance(pair)))
        return;
    const flow *up = &pair->flows[TO_BACKEND], *down = &pair->flows[TO_CLIENT];
    bool up_moved = relay_pump(pair, TO_BACKEND, &pair->client, &pair->backend);
    bool down_moved = relay_pump(pair, TO_CLIENT, &pair->backend, &pair->client);
    if (up->status == FLOW_ENDED && down->status == FLOW_ENDED) {
        relay_end(pair, ENDED_FINISHED);
        return;
    }
    if (up_moved)
        pass_on_end(up, down, &pair->backend);
    if (down_moved)
        pass_on_end(down, up, &pair->client);

    if (side_has_failed(&pair->client, up, down))
        relay_fail(pair, ENDED_CLIENT_RESET);
    else if (side_has_failed(&pair->backend, down, up))
        relay_fail(pair, ENDED_BACKEND_RESET);
    else if (up_moved || down_moved)
        deadline_renew(pair);
}

static void relay_expire(loop_timer *deadline) {
    relay *pair = CONTAINER_OF(deadline, relay, deadline);
    if (relay_is_failing(pair)) {
        relay_fail(pair, pair->failure.ending);
    } else if (pair->is_connected) {
        relay_end(pair, ENDED_IDLE);
    } else {
        attempt_fail(pair, ETIMEDOUT);
        attempt_next(pair);
    }
}

void relay_start(relay_set *relays, int fd, const address *client, uint16_t backend_port) {
    metric_add(&accepted, 1);
    routing_refresh(relays->shared, &relays->table);
    uint64_t limit = relays->table->settings.max_connections;
    if (relays->shared->connections++ >= limit) {
        relays->shared->connections--;
        metric_add_at(&endings, ENDED_LIMIT, 1);
        log_limited(LOG_WARNING,
                    "balancer: closing new connections, as %" PRIu64
                    " are open; see balancer.max_connections and the limit on open files",
                    limit);
        close(fd);
        return;
    }
    relay *pair = NEW(relay);
    pair->relays = relays;
    pair->peer = *client;
    pair->backend_port = backend_port;
    pair->accepted_us = loop_now_us(relays->loop);
    list_push_back(&relays->open, &pair->link);
    task_init(&pair->task, relays->loop, relay_run);
    timer_init(&pair->deadline, relays->loop, relay_expire);
    if (watch_open(&pair->client, fd, &pair->task))
        attempt_next(pair);
    else
        relay_end(pair, ENDED_LIMIT);
}

void relay_set_init(relay_set *relays, event_loop *loop, routing *shared, size_t pipe_limit) {
    *relays = (relay_set){.loop = loop, .shared = shared, .tools.pipe_limit = pipe_limit};
    list_init(&relays->open);
}

void relay_set_free(relay_set *relays) {
    relays->emptied = NULL;
    LIST_EACH (link, &relays->open) {
        relay_end(CONTAINER_OF(link, relay, link), ENDED_STOPPED);
    }
    flow_tools_free(&relays->tools);
    routing_table_release(relays->table);
}
