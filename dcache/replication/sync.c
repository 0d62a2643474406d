#include "dcache/replication/sync.h"

#include "base/core/memory.h"
#include "base/telemetry/metrics.h"
#include "dcache/replication/wire_record.h"

enum {
    MESSAGE_ENOUGH = 32 * 1024,
    CORRECTIONS_MAX_BYTES = 1024 * 1024, /* unsent; any more wait for the next sync */
    WALK_STEP_BYTES = 16 * 1024,
    WALK_STEPS_MAX = 8, /* in one run, so that a long walk past other classes delays no ACK */

    /* Writes in flight, and records about to run out, make digests differ for a moment. A slice is
     * repaired only if it differs each time. */
    COMPARISONS = 3,
    COMPARE_GAP_MS = 20,

    PAUSE_THAT_COUNTS_MS = 50, /* of a pause counts as work; the rest is blamed on the network */
    OPENING_MS = 1500,
    STALLED_MS = 5000,
};

METRIC_COUNTER(records_stored, METRICS_FARM, "tlsfarm_farm_sync_records_total",
               "Records that this node lacked and got by a sync.");

static sync_session *create(stream *connection, record_table *table, uint64_t now_ms) {
    sync_session *session = NEW(sync_session);
    session->connection = connection;
    session->table = table;
    session->progress_ms = now_ms;
    return session;
}

sync_session *sync_call(stream *connection, record_table *table, sync_scope scope,
                        bool calls_repository, uint64_t now_ms) {
    sync_session *session = create(connection, table, now_ms);
    session->is_caller = true;
    session->calls_repository = calls_repository;
    session->scope = scope;
    return session;
}

sync_session *sync_answer(stream *connection, record_table *table, uint64_t now_ms) {
    return create(connection, table, now_ms);
}

void sync_destroy(sync_session *session) {
    stream_close(session->connection);
    buffer_free_secret(&session->records);
    decoder_free(&session->scratch);
    free(session);
}

static void fail(sync_session *session, const char *failure) {
    session->phase = SYNC_FAILED;
    session->failure = failure;
}

static void note_progress(sync_session *session, uint64_t now_ms) {
    session->worked_ms += MIN(now_ms - session->progress_ms, PAUSE_THAT_COUNTS_MS);
    session->progress_ms = now_ms;
}

static void send_stamped(sync_session *session, Replica__Sync *message) {
    message->sender = session->own_id;
    message->stamp = session->stamp;
    stream_send(session->connection, &message->base);
}

static void send_step(sync_session *session, Replica__Sync__Step step) {
    Replica__Sync message = REPLICA__SYNC__INIT;
    message.step = step;
    if (step == REPLICA__SYNC__STEP__PULL)
        message.wanted = field_of_span(span_make(session->differing, TABLE_SLICES));
    send_stamped(session, &message);
}

/* Records. */

static void flush_records(sync_session *session) {
    span packed = buffer_span(&session->records);
    if (packed.size == 0)
        return;
    stream_send_bytes(session->connection, packed);
    explicit_bzero(session->records.block, packed.size);
    buffer_consume(&session->records, packed.size);
}

static void add_record(void *context, const record *item) {
    sync_session *session = context;
    Replica__Record written = wire_record_of(item);
    wire_record_append(&session->records, &written);
    if (buffer_size(&session->records) >= MESSAGE_ENOUGH)
        flush_records(session);
}

static void walk_slice(sync_session *session, unsigned slice) {
    while (slice < TABLE_SLICES && !session->differing[slice])
        slice++;
    unsigned classes = slice < TABLE_SLICES ? session->differing[slice] : 0;
    session->walk = (table_walk){classes, slice, slice + 1, 0};
}

static bool has_records_to_send(const sync_session *session) {
    return session->walk.classes && stream_has_room(session->connection);
}

/* Sends the slices that differ, as far as the stream has room. True once all are sent. */
static bool send_records(sync_session *session, uint64_t now_ms) {
    for (unsigned steps = 0; steps < WALK_STEPS_MAX && has_records_to_send(session); steps++) {
        note_progress(session, now_ms);
        if (!table_walk_step(session->table, &session->walk, WALK_STEP_BYTES, now_ms, add_record,
                             session))
            walk_slice(session, session->walk.end_slice);
    }
    flush_records(session);
    return !session->walk.classes;
}

/* This is how a node that holds part of a class has that part checked, without pulling the rest. */
static void correct(sync_session *session, const record *pushed, uint64_t now_ms) {
    record ours;
    buffer value = {0};
    if (table_read(session->table, pushed->key, now_ms, &ours, NULL) &&
        record_version_is_later(ours.version, pushed->version) &&
        table_read(session->table, pushed->key, now_ms, &ours, &value))
        add_record(session, &ours);
    buffer_free_secret(&value);
}

static void take_records(sync_session *session, const Replica__Sync *message, uint64_t now_ms) {
    enum { LOOK_AHEAD = 4 };
    uint64_t stored = 0;
    for (size_t i = 0; i < message->n_records; i++) {
        if (i + LOOK_AHEAD < message->n_records)
            table_expect(session->table, wire_record_read(message->records[i + LOOK_AHEAD], 0).key);
        record item = wire_record_read(message->records[i], 0);
        table_result merged = table_merge_unasked(session->table, &item, now_ms);
        session->has_overflowed |= merged == TABLE_FULL;
        if (merged == TABLE_STORED) {
            session->stored_classes |= TABLE_CLASS_BIT(record_class_of(item.key));
            stored++;
        } else if (merged == TABLE_STALE && !session->is_caller &&
                   buffer_size(stream_output(session->connection)) < CORRECTIONS_MAX_BYTES) {
            correct(session, &item, now_ms);
        }
    }
    flush_records(session);
    session->stored_count += stored;
    metric_add(&records_stored, stored);
}

static uint64_t digest_at(const sync_session *session, size_t place, uint64_t now_ms) {
    return table_digest(session->table, (unsigned)(place / RECORD_CLASS_COUNT),
                        TABLE_CLASS_BIT(place % RECORD_CLASS_COUNT), now_ms);
}

/* The caller's side. */

static void begin_comparing(sync_session *session, unsigned comparisons) {
    session->phase = SYNC_COMPARING;
    session->comparisons_left = comparisons;
    memset(session->differing, TABLE_EVERY_CLASS, sizeof session->differing);
    memset(session->steady, 0, sizeof session->steady);
    memset(session->differences, 0, sizeof session->differences);
    send_step(session, REPLICA__SYNC__STEP__COMPARE);
}

/* Clears from `differing` what agrees now, or is not among `classes`. A digest is a sum, so what
 * one side lacks for good leaves the same difference each time, and writes under way do not. */
static void narrow(sync_session *session, const Replica__Sync *theirs, unsigned classes,
                   uint64_t now_ms) {
    for (size_t place = 0; place < SYNC_DIGEST_COUNT; place++) {
        size_t slice = place / RECORD_CLASS_COUNT;
        uint8_t bit = (uint8_t)TABLE_CLASS_BIT(place % RECORD_CLASS_COUNT);
        uint64_t difference = session->differing[slice] & bit & classes
                                  ? digest_at(session, place, now_ms) - theirs->digests[place]
                                  : 0;
        if (difference == 0)
            session->differing[slice] &= (uint8_t)~bit;
        else if (difference == session->differences[place])
            session->steady[slice] |= bit;
        session->differences[place] = difference;
    }
}

/* Under heavy writes every slice differs each time, which alone is no reason to copy the table. */
static void spare_unsteady(sync_session *session) {
    unsigned in_scope = session->scope.pull | session->scope.push;
    for (size_t slice = 0; slice < TABLE_SLICES; slice++)
        session->differing[slice] &= (uint8_t)(session->steady[slice] | in_scope);
}

static bool anything_differs(const sync_session *session) {
    for (size_t slice = 0; slice < TABLE_SLICES; slice++)
        if (session->differing[slice])
            return true;
    return false;
}

static void take_digests(sync_session *session, const Replica__Sync *theirs,
                         const sync_context *node) {
    unsigned offered = (node->whole_classes & theirs->whole_classes) | session->scope.push;
    unsigned pulled = (offered & node->whole_classes) | session->scope.pull;
    /* A proxy that holds only a part has no use for the rest. */
    unsigned pushed =
        offered & (session->calls_repository ? TABLE_EVERY_CLASS : theirs->whole_classes);
    narrow(session, theirs, session->has_pulled ? pushed : pulled, node->now_ms);
    if (--session->comparisons_left == 0)
        spare_unsteady(session);
    if (!anything_differs(session)) {
        if (!session->has_pulled && (pushed & ~pulled))
            begin_comparing(session, COMPARISONS);
        else
            session->phase = SYNC_DONE;
        session->has_pulled = true;
    } else if (session->comparisons_left > 0) {
        session->compare_ms = node->now_ms + COMPARE_GAP_MS;
    } else if (!session->has_pulled) {
        session->phase = SYNC_PULLING;
        send_step(session, REPLICA__SYNC__STEP__PULL);
    } else {
        session->phase = SYNC_PUSHING;
        walk_slice(session, 0);
    }
}

static void take_as_caller(sync_session *session, const Replica__Sync *message,
                           const sync_context *node) {
    Replica__Sync__Step step = message->step;
    bool has_digests =
        step == REPLICA__SYNC__STEP__DIGESTS && message->n_digests == SYNC_DIGEST_COUNT;
    if (session->phase == SYNC_COMPARING && has_digests) {
        take_digests(session, message, node);
    } else if (session->phase == SYNC_COMPARING && step == REPLICA__SYNC__STEP__BUSY) {
        session->phase = SYNC_REFUSED_BUSY;
    } else if (step == REPLICA__SYNC__STEP__RECORDS) {
        take_records(session, message, node->now_ms);
    } else if (session->phase == SYNC_PULLING && step == REPLICA__SYNC__STEP__PULLED) {
        session->has_pulled = true;
        begin_comparing(session, COMPARISONS);
    } else if (session->phase == SYNC_CONFIRMING && has_digests) {
        session->phase = SYNC_DONE;
    } else {
        fail(session, "it broke the protocol");
    }
}

static void run_as_caller(sync_session *session, const sync_context *node) {
    if (session->phase == SYNC_OPENING && stream_has_room(session->connection))
        begin_comparing(session, node->is_urgent ? 1 : COMPARISONS);
    if (session->compare_ms && node->now_ms >= session->compare_ms) {
        session->compare_ms = 0;
        send_step(session, REPLICA__SYNC__STEP__COMPARE);
    }
    if (session->phase == SYNC_PUSHING && send_records(session, node->now_ms)) {
        session->phase = SYNC_CONFIRMING; /* the answer shows that all before it was merged */
        send_step(session, REPLICA__SYNC__STEP__COMPARE);
    }
}

/* The other side. */

static void send_digests(sync_session *session, const sync_context *node) {
    uint64_t digests[SYNC_DIGEST_COUNT];
    for (size_t place = 0; place < SYNC_DIGEST_COUNT; place++)
        digests[place] = digest_at(session, place, node->now_ms);
    Replica__Sync message = REPLICA__SYNC__INIT;
    message.step = REPLICA__SYNC__STEP__DIGESTS;
    message.n_digests = SYNC_DIGEST_COUNT;
    message.digests = digests;
    message.whole_classes = node->whole_classes;
    send_stamped(session, &message);
}

static void take_as_answerer(sync_session *session, const Replica__Sync *message,
                             const sync_context *node) {
    Replica__Sync__Step step = message->step;
    bool listens = session->phase == SYNC_LISTENING;
    if (session->phase == SYNC_OPENING && node->is_busy) {
        send_step(session, REPLICA__SYNC__STEP__BUSY); /* and the caller hangs up */
    } else if ((listens || session->phase == SYNC_OPENING) &&
               step == REPLICA__SYNC__STEP__COMPARE) {
        session->phase = SYNC_LISTENING;
        send_digests(session, node);
    } else if (listens && step == REPLICA__SYNC__STEP__RECORDS) {
        take_records(session, message, node->now_ms);
    } else if (listens && step == REPLICA__SYNC__STEP__PULL &&
               message->wanted.len == TABLE_SLICES) {
        for (size_t slice = 0; slice < TABLE_SLICES; slice++)
            session->differing[slice] = message->wanted.data[slice] & TABLE_EVERY_CLASS;
        session->phase = SYNC_SENDING;
        walk_slice(session, 0);
    } else {
        fail(session, "it broke the protocol");
    }
}

static void follow(sync_session *session, const sync_context *node) {
    if (session->phase == SYNC_SENDING && send_records(session, node->now_ms)) {
        session->phase = SYNC_LISTENING;
        send_step(session, REPLICA__SYNC__STEP__PULLED);
    }
}

/* Both. */

static void take_messages(sync_session *session, const sync_context *node) {
    while (!sync_has_ended(session)) {
        /* The side that answers always has something to send once it has received a message. */
        if (!session->is_caller && stream_is_backed_up(session->connection))
            break;
        span packed;
        stream_event event = stream_receive(session->connection, &packed, node->now_ms);
        if (event == STREAM_ENDED)
            fail(session, stream_end_cause(session->connection));
        if (event != STREAM_MESSAGE)
            break;
        const Replica__Sync *message =
            decoder_unpack(&session->scratch, &replica__sync__descriptor, packed);
        note_progress(session, node->now_ms);
        if (message)
            communicator_take_stamp(node->net, message->sender, message->stamp);
        if (!message)
            fail(session, "it broke the protocol");
        else if (communicator_doubts_time(node->net))
            fail(session, "time has jumped on this node");
        else if (session->is_caller)
            take_as_caller(session, message, node);
        else
            take_as_answerer(session, message, node);
    }
    decoder_reset(&session->scratch);
}

static uint64_t expiry_ms(const sync_session *session) {
    return session->progress_ms + (session->phase == SYNC_OPENING ? OPENING_MS : STALLED_MS);
}

void sync_run(sync_session *session, const sync_context *node, uint64_t *deadline_ms) {
    /* First, because records that have waited this long would come with too much time left. */
    if (node->now_ms >= expiry_ms(session))
        fail(session, "no answer in time");
    session->own_id = communicator_own_id(node->net);
    session->stamp = communicator_stamp(node->net);
    take_messages(session, node);
    if (sync_has_ended(session))
        return;
    if (session->is_caller)
        run_as_caller(session, node);
    else
        follow(session, node);
    if (has_records_to_send(session))
        *deadline_ms = node->now_ms;
    *deadline_ms =
        MIN(*deadline_ms, session->compare_ms ? session->compare_ms : expiry_ms(session));
}
