#include "proxy/cache/invalidation_batch.h"

#include "base/core/memory.h"
#include "communicator/envelope.h"

#include <xxhash.h>

enum {
    FLAG_HAS_EXTRAS = 1,
    FIXED_BYTES = 1 + 2 + 2,
    PART_HEAD_BYTES = 8 + 1 + 1,
    PART_BYTES = BROADCAST_PAYLOAD_MAX - PART_HEAD_BYTES,
    MERGE_SLOTS = 1024,
};

bool invalidation_append(buffer *out, const invalidation *changed) {
    size_t size = FIXED_BYTES + changed->name.size + changed->target.size;
    if (size > INVALIDATION_BYTES_MOST || buffer_size(out) + size > INVALIDATION_QUEUE_BYTES_MOST)
        return false;
    buffer_append_integer(out, changed->has_extras ? FLAG_HAS_EXTRAS : 0, 1);
    buffer_append_vector(out, changed->name, 2);
    buffer_append_vector(out, changed->target, 2);
    return true;
}

bool invalidation_next(cursor *at, invalidation *changed) {
    changed->has_extras = cursor_integer(at, 1) & FLAG_HAS_EXTRAS;
    changed->name = cursor_vector(at, 2);
    changed->target = cursor_vector(at, 2);
    return !at->failed;
}

/* ---- Sending ---- */

typedef struct queued_mark {
    uint64_t hash;
    uint64_t end; /* where it ends, counted in all the bytes that were ever queued */
} queued_mark;

struct invalidation_outbox {
    buffer waiting;
    uint64_t sent_bytes, serial;
    uint64_t paced_until_ms; /* a millisecond further for each broadcast */

    /* For each batch that was sent once: when to repeat it (8), its serial (8), and its bytes after
     * their length (4). The pace bounds it. */
    buffer repeats;

    uint64_t seed;
    queued_mark marks[MERGE_SLOTS];
};

invalidation_outbox *invalidation_outbox_create(uint64_t random_seed) {
    invalidation_outbox *outbox = NEW(invalidation_outbox);
    outbox->seed = random_seed;
    return outbox;
}

void invalidation_outbox_destroy(invalidation_outbox *outbox) {
    buffer_free(&outbox->waiting);
    buffer_free(&outbox->repeats);
    free(outbox);
}

outbox_outcome invalidation_outbox_add(invalidation_outbox *outbox, const invalidation *changed) {
    uint64_t hash = XXH3_64bits_withSeed(changed->name.data, changed->name.size,
                                         outbox->seed + changed->has_extras);
    hash = XXH3_64bits_withSeed(changed->target.data, changed->target.size, hash);
    queued_mark *mark = &outbox->marks[hash % MERGE_SLOTS];
    if (mark->hash == hash && mark->end > outbox->sent_bytes)
        return OUTBOX_MERGED;
    if (!invalidation_append(&outbox->waiting, changed))
        return OUTBOX_DROPPED;
    *mark = (queued_mark){hash, outbox->sent_bytes + buffer_size(&outbox->waiting)};
    return OUTBOX_QUEUED;
}

/* As many whole invalidations as fit in one part, and at least one. */
static span next_batch(span waiting) {
    size_t size = 0;
    cursor at = cursor_over(waiting);
    for (invalidation unused; invalidation_next(&at, &unused);) {
        size_t with_it = waiting.size - at.rest.size;
        if (size > 0 && with_it > PART_BYTES)
            break;
        size = with_it;
    }
    return span_first(waiting, size);
}

/* Returns how many broadcasts it took. */
static size_t send_batch(uint64_t serial, span batch, broadcast_function *send, void *context) {
    size_t count = (batch.size + PART_BYTES - 1) / PART_BYTES;
    for (size_t index = 0; index < count; index++) {
        span part = span_first(span_after(batch, index * PART_BYTES), PART_BYTES);
        char payload[BROADCAST_PAYLOAD_MAX];
        integer_store(payload, serial, 8);
        integer_store(payload + 8, index, 1);
        integer_store(payload + 9, count, 1);
        memcpy(payload + PART_HEAD_BYTES, part.data, part.size);
        send(context, span_make(payload, PART_HEAD_BYTES + part.size));
    }
    return count;
}

/* Returns when the next is due, or 0. */
static uint64_t send_repeats(invalidation_outbox *outbox, uint64_t now_ms, broadcast_function *send,
                             void *context) {
    while (buffer_size(&outbox->repeats) > 0) {
        cursor at = cursor_over(buffer_span(&outbox->repeats));
        uint64_t due_ms = cursor_integer(&at, 8), serial = cursor_integer(&at, 8);
        if (due_ms > now_ms)
            return due_ms;
        send_batch(serial, cursor_vector(&at, 4), send, context);
        buffer_consume(&outbox->repeats, buffer_size(&outbox->repeats) - at.rest.size);
    }
    buffer_rest(&outbox->repeats);
    return 0;
}

uint64_t invalidation_outbox_send(invalidation_outbox *outbox, uint64_t now_ms,
                                  broadcast_function *send, void *context) {
    outbox->paced_until_ms = MAX(outbox->paced_until_ms, now_ms);
    while (buffer_size(&outbox->waiting) > 0 &&
           outbox->paced_until_ms < now_ms + INVALIDATION_BURST) {
        span batch = next_batch(buffer_span(&outbox->waiting));
        outbox->paced_until_ms += send_batch(++outbox->serial, batch, send, context);

        buffer_append_integer(&outbox->repeats, now_ms + INVALIDATION_REPEAT_MS, 8);
        buffer_append_integer(&outbox->repeats, outbox->serial, 8);
        buffer_append_vector(&outbox->repeats, batch, 4);
        outbox->sent_bytes += batch.size;
        buffer_consume(&outbox->waiting, batch.size);
    }
    buffer_rest(&outbox->waiting);
    uint64_t repeat_ms = send_repeats(outbox, now_ms, send, context);
    return buffer_size(&outbox->waiting) > 0 ? now_ms + 1 : repeat_ms;
}

/* ---- Receiving ---- */

typedef struct known_sender {
    uint64_t id;
    uint64_t heard_at; /* the inbox's `message_count` */
    replay_window taken;

    /* A batch of several parts, so far. */
    uint64_t partial_serial, partial_count;
    buffer partial;
} known_sender;

struct invalidation_inbox {
    uint64_t message_count;
    size_t sender_count;
    known_sender senders[INVALIDATION_SENDERS_MOST];
};

invalidation_inbox *invalidation_inbox_create(void) {
    return NEW(invalidation_inbox);
}

void invalidation_inbox_destroy(invalidation_inbox *inbox) {
    for (size_t i = 0; i < inbox->sender_count; i++)
        buffer_free(&inbox->senders[i].partial);
    free(inbox);
}

/* A new one may take the place of the one that has been silent longest. */
static known_sender *sender_with_id(invalidation_inbox *inbox, uint64_t id) {
    known_sender *chosen = inbox->senders;
    for (known_sender *each = inbox->senders; each < inbox->senders + inbox->sender_count; each++) {
        if (each->id == id)
            return each;
        if (each->heard_at < chosen->heard_at)
            chosen = each;
    }
    if (inbox->sender_count < INVALIDATION_SENDERS_MOST)
        chosen = &inbox->senders[inbox->sender_count++];
    buffer_free(&chosen->partial);
    *chosen = (known_sender){.id = id};
    return chosen;
}

/* Whether `sender->partial` now holds the whole batch. Parts must come in order. */
static bool add_part(known_sender *sender, uint64_t serial, uint64_t index, uint64_t count,
                     span part) {
    if (index == 0 && serial != sender->partial_serial) {
        buffer_free(&sender->partial);
        sender->partial_serial = serial;
        sender->partial_count = 0;
    }
    if (serial != sender->partial_serial || index != sender->partial_count ||
        buffer_size(&sender->partial) + part.size > INVALIDATION_BYTES_MOST)
        return false;
    buffer_append(&sender->partial, part);
    return ++sender->partial_count == count;
}

span invalidation_inbox_take(invalidation_inbox *inbox, const farm_broadcast *message) {
    cursor at = cursor_over(message->payload);
    uint64_t serial = cursor_integer(&at, 8);
    uint64_t index = cursor_integer(&at, 1), count = cursor_integer(&at, 1);
    if (at.failed || index >= count)
        return SPAN("");

    known_sender *sender = sender_with_id(inbox, message->sender_id);
    sender->heard_at = ++inbox->message_count;
    if ((count > 1 && !add_part(sender, serial, index, count, at.rest)) ||
        !replay_window_accept(&sender->taken, serial))
        return SPAN("");
    return count > 1 ? buffer_span(&sender->partial) : at.rest;
}
