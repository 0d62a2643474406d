#include "proxy/http3/transport.h"

#include "base/core/clock.h"
#include "base/core/free_lists.h"
#include "base/core/memory.h"

#include <stdalign.h>

enum {
    /* What fits a link of 1,500 bytes over IPv6. Packets begin at 1,200 bytes, and grow to this as
     * path MTU discovery allows. */
    PACKET_MOST_BYTES = 1452,
    LEAST_KEEP_ALIVE_MS = 100,
};

static ngtcp2_tstamp now_ns(void) {
    return clock_monotonic_us() * NGTCP2_MICROSECONDS;
}

/* ---- Memory ---- */

/* A connection lists its blocks, since ngtcp2 0.12 can lose one when it is deleted. */
typedef struct counted_block {
    list link;
    alignas(max_align_t) char bytes[];
} counted_block;

static counted_block *uncount(quic_transport *self, void *memory) {
    counted_block *block = CONTAINER_OF(memory, counted_block, bytes);
    self->bytes_held -= free_lists_size_of(block);
    list_remove(&block->link);
    return block;
}

static void counted_free(void *memory, void *context) {
    if (memory)
        free_lists_give(uncount(context, memory));
}

static void *counted_realloc(void *old, size_t size, void *context) {
    quic_transport *self = context;
    if (size > SIZE_MAX / 2)
        return NULL;
    counted_block *block =
        memory_checked(free_lists_resize(old ? uncount(self, old) : NULL, sizeof *block + size));
    self->bytes_held += free_lists_size_of(block);
    list_push_back(&self->blocks, &block->link);
    return block->bytes;
}

static void *counted_malloc(size_t size, void *context) {
    return counted_realloc(NULL, size, context);
}

static void *counted_calloc(size_t count, size_t size, void *context) {
    size_t total;
    if (__builtin_mul_overflow(count, size, &total))
        return NULL;
    void *memory = counted_malloc(total, context);
    return memory ? memset(memory, 0, total) : NULL;
}

/* ---- Endings ---- */

static void end(quic_transport *self, transport_ending ending, uint64_t error) {
    if (self->ending != TRANSPORT_OPEN)
        return;
    self->ending = ending;
    ngtcp2_ccerr_set_transport_error(&self->error, error, NULL, 0);
    task_defer(self->owner);
}

void quic_transport_close(quic_transport *self, uint64_t error) {
    if (self->ending != TRANSPORT_OPEN)
        return;
    end(self, TRANSPORT_CLOSED, NGTCP2_CONNECTION_REFUSED);
    if (self->output) /* ngtcp2 before 1.4 can abort on an application's code before this */
        ngtcp2_ccerr_set_application_error(&self->error, error, NULL, 0);
}

static void refuse_migration(quic_transport *self, const char *cause) {
    self->cause = cause;
    end(self, TRANSPORT_VIOLATED, NGTCP2_INTERNAL_ERROR);
}

/* After ngtcp2 has returned `failure`. */
static void fail(quic_transport *self, int failure) {
    const quic_protection *protection = &self->protection;
    if (self->ending != TRANSPORT_OPEN) /* a callback has ended it, and knows better why */
        return;
    self->cause = protection->verdict == GUARD_MALFORMED ? "a malformed frame"
                  : protection->verdict == GUARD_CANNOT_MIGRATE
                      ? "it changed its address after more than 16 connection IDs"
                      : ngtcp2_strerror(failure);
    if (protection->verdict != GUARD_PASSED)
        end(self, protection->verdict == GUARD_FLOOD ? TRANSPORT_FLOODED : TRANSPORT_VIOLATED,
            protection->error);
    else if (protection->error != 0)
        end(self, TRANSPORT_TLS_FAILED, protection->error);
    else if (failure == NGTCP2_ERR_RETRY)
        end(self, TRANSPORT_NEEDS_RETRY, 0);
    else if (failure == NGTCP2_ERR_DRAINING || failure == NGTCP2_ERR_IDLE_CLOSE ||
             failure == NGTCP2_ERR_DROP_CONN || protection->packets_opened == 0)
        end(self, TRANSPORT_GONE, 0);
    else
        end(self, TRANSPORT_VIOLATED, ngtcp2_err_infer_quic_transport_error_code(failure));
}

/* ---- Paths ---- */

static ngtcp2_path library_path(const quic_path *path) {
    const udp_ends *ends = &path->identity;
    return (ngtcp2_path){.local = {(struct sockaddr *)&ends->local.any, address_size(&ends->local)},
                         .remote = {(struct sockaddr *)&ends->peer.any, address_size(&ends->peer)}};
}

/* `path_count` if we have none such. */
static size_t find_path(const quic_transport *self, const ngtcp2_path *wanted) {
    for (size_t i = 0; i < self->path_count; i++) {
        ngtcp2_path known = library_path(&self->paths[i]);
        if (ngtcp2_path_eq(&known, wanted))
            return i;
    }
    return self->path_count;
}

static size_t path_in_use(const quic_transport *self) {
    return find_path(self, ngtcp2_conn_get_path(self->conn));
}

/* Keeps the path in use, and the one to which ngtcp2 goes back if that proves false. */
static void remember_path(quic_transport *self, const quic_path *path) {
    ngtcp2_path wanted = library_path(path);
    size_t place = find_path(self, &wanted);
    if (place == TRANSPORT_PATHS) {
        size_t current = path_in_use(self);
        do
            place = self->next_eviction++ % TRANSPORT_PATHS;
        while (place == current || place == self->fallback_path);
    }
    self->paths[place] = *path;
    self->path_count = MAX(self->path_count, place + 1);
}

static void send_packets(quic_transport *self, size_t path, span packets, size_t packet_size) {
    if (packets.size > 0 && path < self->path_count)
        quic_endpoint_send(self->endpoint, &self->paths[path], packets, packet_size);
}

/* ---- ngtcp2's callbacks ---- */

static int on_id_wanted(ngtcp2_conn *conn, ngtcp2_cid *id, uint8_t *token, size_t size,
                        void *context) {
    (void)conn, (void)size;
    id->datalen = QUIC_ID_SIZE;
    quic_binding_issue_id(&((quic_transport *)context)->binding, id->data, token);
    return 0;
}

static int on_id_retired(ngtcp2_conn *conn, const ngtcp2_cid *id, void *context) {
    (void)conn;
    quic_binding_remove_id(&((quic_transport *)context)->binding, quic_id_span(id));
    return 0;
}

static int on_path_checked(ngtcp2_conn *conn, uint32_t flags, const ngtcp2_path *path,
                           QUIC_OLD_PATH_PARAMETER ngtcp2_path_validation_result result,
                           void *context) {
    (void)flags;
    quic_transport *self = context;
    if (result == NGTCP2_PATH_VALIDATION_RESULT_SUCCESS)
        self->has_valid_answer = true;
    if (result != NGTCP2_PATH_VALIDATION_RESULT_ABORTED ||
        ngtcp2_path_eq(path, ngtcp2_conn_get_path(conn)))
        return 0;
    self->keeps_fallback = true;
    /* A small challenge is followed by a full-sized one. ngtcp2 0.12 reports success after the
     * first, and aborts if the client then goes back. A failure from here stops it in time. */
    if (!self->has_valid_answer || path_in_use(self) != self->fallback_path)
        return 0;
    refuse_migration(self, "it went back to its old address, which this ngtcp2 cannot follow");
    return NGTCP2_ERR_CALLBACK_FAILURE;
}

static void on_timer(loop_timer *timer) {
    task_defer(CONTAINER_OF(timer, quic_transport, timer)->owner);
}

void quic_transport_open(quic_transport *self, const first_packet *packet, loop_task *owner,
                         ngtcp2_callbacks callbacks, ngtcp2_transport_params parameters) {
    const ngtcp2_pkt_hd *header = &packet->header;
    list_init(&self->blocks);
    self->allocator =
        (ngtcp2_mem){self, counted_malloc, counted_free, counted_calloc, counted_realloc};
    self->most_bytes = TRANSPORT_HANDSHAKE_BYTES;
    self->owner = owner;
    self->endpoint = packet->endpoint;
    self->paths[self->path_count++] = *packet->path;
    timer_init(&self->timer, owner->loop, on_timer);

    ngtcp2_cid our_id = {.datalen = QUIC_ID_SIZE};
    quic_binding_open(&self->binding, packet->endpoint, packet->path, owner);
    quic_binding_add_id(&self->binding, quic_id_span(&header->dcid));
    quic_binding_issue_id(&self->binding, our_id.data, parameters.stateless_reset_token);
    parameters.stateless_reset_token_present = 1;
    quic_set_original_id(&parameters, &packet->original_id);

    ngtcp2_settings settings;
    ngtcp2_settings_default(&settings);
    settings.initial_ts = now_ns();
    settings.max_tx_udp_payload_size = PACKET_MOST_BYTES;
    settings.handshake_timeout = UINT64_MAX; /* the owner's */
    if (packet->is_validated) {
        quic_settings_set_token(&settings, quic_header_token(header));
        parameters.retry_scid = header->dcid;
        parameters.retry_scid_present = 1;
    }

    protection_set_callbacks(&callbacks);
    callbacks.get_new_connection_id = on_id_wanted;
    callbacks.remove_connection_id = on_id_retired;
    callbacks.path_validation = on_path_checked;
    ngtcp2_path path = library_path(packet->path);
    if (ngtcp2_conn_server_new(&self->conn, &header->scid, &our_id, &path, header->version,
                               &callbacks, &settings, &parameters, &self->allocator, self) != 0)
        memory_fail();
    self->protection.conn = self->conn;
    self->protection.loop = owner->loop;
}

static void send_close(quic_transport *self) {
    uint8_t packet[NGTCP2_MAX_UDP_PAYLOAD_SIZE];
    ngtcp2_path_storage used;
    ngtcp2_path_storage_zero(&used);
    ngtcp2_ssize size = ngtcp2_conn_write_connection_close(self->conn, &used.path, NULL, packet,
                                                           sizeof packet, &self->error, now_ns());
    if (size > 0)
        send_packets(self, find_path(self, &used.path), span_make(packet, (size_t)size),
                     (size_t)size);
}

void quic_transport_free(quic_transport *self) {
    ASSERT(self->ending != TRANSPORT_OPEN);
    if (self->ending >= TRANSPORT_CLOSED && self->protection.packets_opened > 0)
        send_close(self);
    ngtcp2_conn_del(self->conn);
    for (list *link; (link = list_pop_front(&self->blocks));)
        free_lists_give(CONTAINER_OF(link, counted_block, link));
    protection_free(&self->protection);
    quic_binding_close(&self->binding);
    timer_stop(&self->timer);
}

void quic_transport_receive(quic_transport *self, const quic_path *path, span datagram) {
    if (self->ending != TRANSPORT_OPEN)
        return;
    uint64_t opened_before = self->protection.packets_opened;
    ngtcp2_path arrival = library_path(path);
    bool is_new_path = !ngtcp2_path_eq(&arrival, ngtcp2_conn_get_path(self->conn));
    size_t old_path = is_new_path ? path_in_use(self) : 0;
    self->protection.is_on_new_path = is_new_path;
    self->keeps_fallback = false;
    int failure = ngtcp2_conn_read_pkt(self->conn, &arrival, &(ngtcp2_pkt_info){0},
                                       (const uint8_t *)datagram.data, datagram.size, now_ns());
    if (is_new_path && ngtcp2_path_eq(&arrival, ngtcp2_conn_get_path(self->conn))) {
        self->fallback_path = self->keeps_fallback ? self->fallback_path : old_path;
        self->has_valid_answer = false;
    }
    if (self->protection.packets_opened > opened_before)
        remember_path(self, path);
    if (failure || self->protection.error != 0)
        fail(self, failure);
    else if (self->bytes_held > self->most_bytes)
        end(self, TRANSPORT_TOO_LARGE, NGTCP2_PROTOCOL_VIOLATION);
    else if (is_new_path && quic_holds_retired_id(self->conn))
        refuse_migration(self,
                         "it migrated just after a NAT rebinding, which this ngtcp2 cannot follow");
    task_defer(self->owner);
}

/* ---- Sending ---- */

/* Returns its size, 0 if nothing can be sent now, or ngtcp2's error. As over TCP, replies wait with
 * the ticket, so a client that has had a reply can resume anywhere. */
static ngtcp2_ssize write_packet(quic_transport *self, ngtcp2_path *path, uint8_t *into,
                                 ngtcp2_tstamp now) {
    bool has_streams = self->output && !tls_quic_is_held(self->protection.tls);
    for (;;) {
        stream_output output;
        output.id = -1;
        output.count = 0;
        output.is_last = false;
        if (has_streams && self->ending == TRANSPORT_OPEN &&
            ngtcp2_conn_get_max_data_left(self->conn) > 0)
            self->output->next(self, &output);
        uint32_t flags =
            NGTCP2_WRITE_STREAM_FLAG_MORE | (output.is_last ? NGTCP2_WRITE_STREAM_FLAG_FIN : 0);
        ngtcp2_ssize taken = -1;
        ngtcp2_ssize size =
            ngtcp2_conn_writev_stream(self->conn, path, NULL, into, PACKET_MOST_BYTES, &taken,
                                      flags, output.id, output.pieces, output.count, now);
        if (!has_streams)
            return size;
        if (size == NGTCP2_ERR_STREAM_DATA_BLOCKED || size == NGTCP2_ERR_STREAM_SHUT_WR) {
            self->output->refused(self, output.id, size == NGTCP2_ERR_STREAM_SHUT_WR);
            continue;
        }
        if (taken >= 0 && (size >= 0 || size == NGTCP2_ERR_WRITE_MORE))
            self->output->taken(self, output.id, (size_t)taken);
        if (size != NGTCP2_ERR_WRITE_MORE)
            return size;
    }
}

/* A full congestion window comes back as a stream of ACKs, each of which frees a few packets. To
 * wake for each costs more than those packets do. So they may gather for a quarter of a round trip,
 * while the rest of the window keeps the path busy. */
static void let_acks_gather(quic_transport *self) {
    ngtcp2_conn_info info;
    ngtcp2_conn_get_conn_info(self->conn, &info);
    quic_binding_pause_reading(&self->binding, info.smoothed_rtt / 4 / NGTCP2_MICROSECONDS);
}

/* Packets that can leave in one system call: on one path, and of one size but for the last. */
typedef struct packet_run {
    size_t start, path, packet_size;
} packet_run;

/* Sends as much as the pacing allows at once. True if that was the reason to stop. */
static bool send_burst(quic_transport *self, ngtcp2_tstamp now) {
    uint8_t bytes[UDP_BURST_BYTES];
    size_t most = MIN(ngtcp2_conn_get_send_quantum(self->conn), sizeof bytes - PACKET_MOST_BYTES);
    size_t filled = 0;
    packet_run run = {0};
    ngtcp2_path_storage used;
    ngtcp2_path_storage_zero(&used);
    ngtcp2_ssize written = 0;
    while (filled <= most && (written = write_packet(self, &used.path, bytes + filled, now)) > 0) {
        size_t size = (size_t)written, path = find_path(self, &used.path);
        if (size > run.packet_size || path != run.path || (filled - run.start) % run.packet_size) {
            send_packets(self, run.path, span_make(bytes + run.start, filled - run.start),
                         run.packet_size);
            run = (packet_run){filled, path, size};
        }
        filled += size;
    }
    send_packets(self, run.path, span_make(bytes + run.start, filled - run.start), run.packet_size);
    if (written < 0) {
        fail(self, (int)written);
    } else if (self->protection.is_complete) {
        /* Until it has measured a round trip, the pacing assumes one of a third of a second. */
        ngtcp2_conn_update_pkt_tx_time(self->conn, now);
        if (filled > 0 && ngtcp2_conn_get_cwnd_left(self->conn) == 0)
            let_acks_gather(self);
    }
    return written > 0;
}

static void set_timer(quic_transport *self, ngtcp2_tstamp now) {
    ngtcp2_tstamp due = ngtcp2_conn_get_expiry(self->conn);
    if (due == UINT64_MAX)
        timer_stop(&self->timer);
    else
        timer_set(&self->timer, (due > now ? due - now : 0) / NGTCP2_MILLISECONDS + 1);
}

void quic_transport_send(quic_transport *self) {
    if (self->ending != TRANSPORT_OPEN)
        return;
    ngtcp2_tstamp now = now_ns();
    int failure = protection_resume(&self->protection) ? 0 : NGTCP2_ERR_CRYPTO;
    if (!failure && ngtcp2_conn_get_expiry(self->conn) <= now)
        failure = ngtcp2_conn_handle_expiry(self->conn, now);
    if (failure) {
        fail(self, failure);
        return;
    }
    if (!quic_binding_may_send(&self->binding))
        return;
    if (send_burst(self, now))
        task_defer(self->owner);
    set_timer(self, now);
}

void quic_transport_keep_alive(quic_transport *self, bool is_on) {
    ngtcp2_duration ours = ngtcp2_conn_get_local_transport_params(self->conn)->max_idle_timeout;
    ngtcp2_duration theirs = ngtcp2_conn_get_remote_transport_params(self->conn)->max_idle_timeout;
    ngtcp2_duration period =
        MAX((theirs > 0 ? MIN(ours, theirs) : ours) / 3, LEAST_KEEP_ALIVE_MS * NGTCP2_MILLISECONDS);
    ngtcp2_conn_set_keep_alive_timeout(self->conn, is_on ? period : QUIC_NO_KEEP_ALIVE);
}

uint64_t quic_transport_grace_ms(const quic_transport *self) {
    return 3 * ngtcp2_conn_get_pto(self->conn) / NGTCP2_MILLISECONDS + 1;
}
