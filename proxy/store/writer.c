/* Writes a body: fills a block, gives it its key when the next byte arrives and hands it to the
 * disk. The last block goes to the disk with the vector, so that the two lie side by side. */
#include "base/telemetry/metrics.h"
#include "proxy/store/disk_tier.h"
#include "proxy/store/names.h"
#include "proxy/store/retention.h"

#define FIRST_BLOCK_SIZE (16 * KIB) /* for a body of unknown size */
#define WINDOW_FRAGMENTS 4          /* held for a body that memory does not keep */
#define DISK_RETRY_MS 5
#define LAGGARD_WAIT_MS 1000 /* how long one reader may hold up another */

typedef enum write_outcome {
    WRITE_KEPT,
    WRITE_TOO_LARGE,
    WRITE_NO_ROOM,
    WRITE_DECLINED,
    WRITE_ABORTED,
} write_outcome;

static const char *const outcome_names[] = {"kept", "too_large", "no_room", "declined", "aborted"};
METRIC_COUNTER_BY(writes, METRICS_PROXY, "tlsfarm_store_writes_total",
                  "Bodies offered to the store, by what became of them.", "outcome", outcome_names);

struct store_writer {
    store_object *object;
    span name;
    uint64_t declared_size, written;
    uint64_t largest_in_memory, largest_on_disk;
    uint64_t claimed_disk_bytes;

    block *filling; /* the object's last block */
    store_key last_key;
    loop_task *producer;
    loop_timer retry;
    uint64_t laggards_due_ms; /* 0 unless one reader is waiting for another */
    char name_room[];
};

static void retry(loop_timer *self) {
    task_defer(CONTAINER_OF(self, store_writer, retry)->producer);
}

/* Claims room on the disks from the budget that all writers share. Without it, several large
 * bodies would push out everything else and then fill the disk before any of them was whole. */
static bool claim_disk(store *objects, uint64_t bytes) {
    if (atomic_fetch_add(&objects->claimed_disk_bytes, bytes) + bytes <=
        disk_tier_writing_budget(objects->disk))
        return true;
    objects->claimed_disk_bytes -= bytes;
    return false;
}

store_writer *store_writer_open(store *objects, span name, uint64_t size, loop_task *producer) {
    store_key key = key_of_name(&objects->secret, name);
    uint64_t least = size == STORE_SIZE_UNKNOWN ? 0 : size;
    uint64_t on_disk = objects->disk ? disk_tier_largest_object(objects->disk, &key) : 0;
    on_disk = MIN(on_disk, objects->largest_object);
    bool to_disk = on_disk > 0 && least <= on_disk;

    /* A body that goes to disk has a lower size limit in memory. That does not apply if the disk's
     * own limit is lower than memory's. */
    uint64_t in_memory = to_disk && on_disk >= objects->largest_in_memory
                             ? objects->largest_beside_disk
                             : objects->largest_in_memory;
    if (!to_disk && least > in_memory) {
        metric_add_at(&writes, WRITE_TOO_LARGE, 1);
        return NULL;
    }

    /* The first fragment needs no claim, so that large bodies cannot keep small ones out. */
    uint64_t claim = to_disk && least > FRAGMENT_SIZE ? least - FRAGMENT_SIZE : 0;
    if (claim > 0 && !claim_disk(objects, claim)) {
        claim = 0;
        to_disk = false;
        in_memory = objects->largest_in_memory;
    }

    store_writer *writer = memory_alloc(sizeof *writer + name.size);
    *writer = (store_writer){
        .object = object_create(objects, &key),
        .name = {writer->name_room, name.size},
        .declared_size = size,
        .largest_in_memory = in_memory,
        .largest_on_disk = on_disk,
        .claimed_disk_bytes = claim,
        .producer = producer,
    };
    memcpy(writer->name_room, name.data, name.size);
    timer_init(&writer->retry, producer->loop, retry);
    writer->object->to_disk = to_disk;
    writer->object->to_memory = least <= in_memory;
    writer->object->has_writer = true;
    writer->object->is_unkept = true;
    return writer;
}

store_writer *store_writer_open_passing(store *objects, uint64_t size, loop_task *producer) {
    store_writer *writer = NEW(store_writer);
    writer->object = object_create(objects, &(store_key){0});
    writer->declared_size = writer->largest_in_memory = size;
    writer->producer = producer;
    timer_init(&writer->retry, producer->loop, retry);
    writer->object->has_writer = true;
    writer->object->is_unkept = true;
    return writer;
}

uint64_t store_largest_body(store *objects) {
    uint64_t on_disk = objects->disk ? disk_tier_largest_object(objects->disk, &(store_key){0}) : 0;
    return MAX(objects->largest_in_memory, MIN(on_disk, objects->largest_object));
}

store_object *store_writer_object(store_writer *writer) {
    return writer->object;
}

static bool is_passing(const store_object *object) {
    return !object->to_memory && !object->to_disk;
}

/* Bytes in the block that is being filled. */
static size_t filled(const store_writer *writer) {
    size_t count = writer->object->count;
    return count ? (size_t)(writer->written - (count - 1) * FRAGMENT_SIZE) : 0;
}

/* Gives the block that is being filled its key, unless the object is only passing through. */
static void seal(store_writer *writer) {
    store_object *object = writer->object;
    pthread_mutex_lock(&object->lock);
    bool needs_key = !is_passing(object) && object->keyed < object->count;
    pthread_mutex_unlock(&object->lock);
    if (!needs_key)
        return;

    writer->last_key =
        key_of_fragment(&object->owner->secret, object->count > 1 ? &writer->last_key : NULL,
                        span_make(writer->filling->data, filled(writer)));
    pthread_mutex_lock(&object->lock);
    object->keys[object->keyed++] = writer->last_key;
    pthread_mutex_unlock(&object->lock);
}

static bool has_waiting_reader(store_object *object) {
    LIST_EACH (link, &object->readers) {
        if (CONTAINER_OF(link, store_reader, link)->waiting)
            return true;
    }
    return false;
}

/* An object that is passing through goes at the pace of its slowest reader. A reader that keeps
 * another waiting too long is cut off, if it has said that it can get the rest elsewhere. */
static void detach_slow_readers(store_writer *writer) {
    store_object *object = writer->object;
    uint64_t now_ms = loop_now_ms(writer->producer->loop);
    if (writer->laggards_due_ms == 0 && has_waiting_reader(object))
        writer->laggards_due_ms = now_ms + LAGGARD_WAIT_MS;
    if (writer->laggards_due_ms == 0 || now_ms < writer->laggards_due_ms)
        return;
    writer->laggards_due_ms = 0;
    if (!has_waiting_reader(object))
        return;
    LIST_EACH (link, &object->readers) {
        store_reader *reader = CONTAINER_OF(link, store_reader, link);
        if (reader->may_be_left && reader->needed <= object->count - WINDOW_FRAGMENTS) {
            reader->is_left = true;
            reader->needed = SIZE_MAX;
        }
    }
    object_drop_blocks(object);
}

static bool is_window_full(const store_object *object) {
    return !object->to_memory && object->count - object->dropped >= WINDOW_FRAGMENTS;
}

/* A body of unknown size claims its room on the disks a fragment at a time. */
static bool has_disk_claim(store_writer *writer) {
    if (writer->declared_size != STORE_SIZE_UNKNOWN ||
        writer->claimed_disk_bytes >= writer->written)
        return true;
    if (!claim_disk(writer->object->owner, FRAGMENT_SIZE))
        return false;
    writer->claimed_disk_bytes += FRAGMENT_SIZE;
    return true;
}

/* Whether another fragment may begin now. If not, the producer will run again. */
static bool may_begin_fragment(store_writer *writer) {
    store_object *object = writer->object;
    disk_tier *disk = object->owner->disk;
    disk_pace pace = disk ? disk_tier_pace(disk, &object->home) : DISK_UNUSABLE;

    pthread_mutex_lock(&object->lock);
    if (object->to_disk && (pace == DISK_UNUSABLE || !has_disk_claim(writer))) {
        object->to_disk = false;
        object_drop_blocks(object);
    }
    if (is_passing(object) && is_window_full(object))
        detach_slow_readers(writer);
    else
        writer->laggards_due_ms = 0;
    bool disk_is_busy = object->to_disk && pace == DISK_BUSY;
    bool window_is_full = is_window_full(object);
    object->stalled_writer = window_is_full ? writer->producer : NULL;
    pthread_mutex_unlock(&object->lock);

    /* A hung disk or reader never wakes the writer, so poll until its timeout has passed. */
    if (disk_is_busy || window_is_full)
        timer_set(&writer->retry, disk_is_busy ? DISK_RETRY_MS : 100 * DISK_RETRY_MS);
    return !disk_is_busy && !window_is_full;
}

/* A block for the object, counted against the budget as long as that has room for the object. */
static block *allocate(store_writer *writer, size_t capacity, size_t charge) {
    store_object *object = writer->object;
    bool is_small = writer->declared_size == STORE_SIZE_UNKNOWN
                        ? writer->written < FRAGMENT_SIZE
                        : writer->declared_size <= FRAGMENT_SIZE;
    bool fits = object->to_memory &&
                memory_budget_make_room_to_write(&object->owner->memory, charge, is_small);
    pthread_mutex_lock(&object->lock);
    if (fits)
        object_charge(object, charge);
    else
        object_leave_memory(object);
    pthread_mutex_unlock(&object->lock);
    return block_create(capacity);
}

static void begin_fragment(store_writer *writer, size_t coming) {
    store_object *object = writer->object;
    seal(writer);

    uint64_t wanted = writer->declared_size - writer->written;
    if (writer->declared_size == STORE_SIZE_UNKNOWN && object->count == 0)
        wanted = MAX(coming, FIRST_BLOCK_SIZE);
    size_t capacity = MIN(wanted, FRAGMENT_SIZE);
    block *full = writer->filling;
    writer->filling = allocate(writer, capacity, block_footprint(capacity));

    pthread_mutex_lock(&object->lock);
    object_reserve_fragments(object, object->count + 1);
    object->blocks[object->count++] = writer->filling;
    object_update_pins(object);
    if (full && object->to_disk)
        disk_tier_write_fragment(object->owner->disk, object, object->count - 2);
    object_drop_blocks(object);
    pthread_mutex_unlock(&object->lock);
}

/* Readers may be inside the block, so it is copied and not moved. */
static void replace_block(store_writer *writer, block *resized) {
    store_object *object = writer->object;
    memcpy(resized->data, writer->filling->data, filled(writer));
    pthread_mutex_lock(&object->lock);
    object->blocks[object->count - 1] = resized;
    pthread_mutex_unlock(&object->lock);
    block_release(writer->filling);
    writer->filling = resized;
}

static void grow_block(store_writer *writer) {
    size_t capacity = MIN(4 * writer->filling->capacity, FRAGMENT_SIZE);
    size_t growth = block_footprint(capacity) - block_footprint(writer->filling->capacity);
    replace_block(writer, allocate(writer, capacity, growth));
}

static void shrink_block(store_writer *writer) {
    store_object *object = writer->object;
    if (!writer->filling || !object->to_memory)
        return;
    size_t spare = block_footprint(writer->filling->capacity) - block_footprint(filled(writer));
    if (spare == 0)
        return;
    replace_block(writer, block_create(filled(writer)));
    pthread_mutex_lock(&object->lock);
    object_refund(object, spare);
    pthread_mutex_unlock(&object->lock);
}

/* Shows the readers what has been written, and applies the limits on size. */
static void announce(store_writer *writer) {
    store_object *object = writer->object;
    pthread_mutex_lock(&object->lock);

    /* Readers do not see the last byte until the commit. A client that has the whole body may ask
     * for it again at once, and must then find it. */
    object->size = writer->written - (writer->written == writer->declared_size);
    if (writer->written > writer->largest_on_disk)
        object->to_disk = false;
    if (object->to_memory && writer->written > writer->largest_in_memory)
        object_leave_memory(object);
    object_wake_readers(object);
    pthread_mutex_unlock(&object->lock);
}

size_t store_writer_write(store_writer *writer, span bytes) {
    ASSERT(bytes.size <= writer->declared_size - writer->written);
    span rest = bytes;
    while (rest.size > 0) {
        if (writer->written % FRAGMENT_SIZE == 0) {
            if (!may_begin_fragment(writer))
                break;
            begin_fragment(writer, rest.size);
        } else if (filled(writer) == writer->filling->capacity) {
            grow_block(writer);
        }
        span part = span_first(rest, writer->filling->capacity - filled(writer));
        memcpy(writer->filling->data + filled(writer), part.data, part.size);
        writer->written += part.size;
        rest = span_after(rest, part.size);
        announce(writer);
    }
    return bytes.size - rest.size;
}

bool store_writer_has_readers(store_writer *writer) {
    store_object *object = writer->object;
    pthread_mutex_lock(&object->lock);
    bool has_readers = !list_is_empty(&object->readers);
    pthread_mutex_unlock(&object->lock);
    return has_readers;
}

bool store_writer_is_unwanted(store_writer *writer) {
    store_object *object = writer->object;
    pthread_mutex_lock(&object->lock);
    bool unwanted = is_passing(object) && list_is_empty(&object->readers);
    pthread_mutex_unlock(&object->lock);
    return unwanted;
}

static void finish(store_writer *writer, write_outcome outcome) {
    store_object *object = writer->object;
    pthread_mutex_lock(&object->lock);
    if (outcome != WRITE_KEPT) { /* names_add has made a kept one whole */
        object->state = outcome == WRITE_ABORTED ? OBJECT_ABORTED : OBJECT_WHOLE;
        object->size = outcome == WRITE_ABORTED ? object->size : writer->written;
    }
    object->has_writer = false;
    object->stalled_writer = NULL;
    object_wake_readers(object);
    object_update_pins(object);
    pthread_mutex_unlock(&object->lock);

    if (writer->claimed_disk_bytes > 0)
        object->owner->claimed_disk_bytes -= writer->claimed_disk_bytes;
    metric_add_at(&writes, outcome, 1);
    timer_stop(&writer->retry);
    store_object_release(object);
    free(writer);
}

static write_outcome keep(store_writer *writer, const store_version *version) {
    store_object *object = writer->object;
    shrink_block(writer);
    seal(writer);

    pthread_mutex_lock(&object->lock);
    object_update_pins(object);
    bool passing = is_passing(object);
    if (object->to_memory)
        object_mark_kept(object);
    pthread_mutex_unlock(&object->lock);
    if (passing)
        return writer->written > MAX(writer->largest_in_memory, writer->largest_on_disk)
                   ? WRITE_TOO_LARGE
                   : WRITE_NO_ROOM;

    alternate_details details = {object->owner->next_identity++,
                                 retention_cost_class(version->fetch_ms, writer->written)};
    names_add(object, writer->written, writer->name, version, details);
    return WRITE_KEPT;
}

bool store_writer_commit(store_writer *writer, const store_version *version) {
    if (writer->declared_size != STORE_SIZE_UNKNOWN && writer->written != writer->declared_size) {
        store_writer_abort(writer);
        return false;
    }
    write_outcome outcome = version ? keep(writer, version) : WRITE_DECLINED;
    finish(writer, outcome);
    return outcome == WRITE_KEPT;
}

void store_writer_abort(store_writer *writer) {
    finish(writer, WRITE_ABORTED);
}

bool store_writer_abort_if_unread(store_writer *writer) {
    store_object *object = writer->object;
    pthread_mutex_lock(&object->lock);
    bool is_unread = list_is_empty(&object->readers);
    if (is_unread)
        object->state = OBJECT_ABORTED; /* from here on no reader can open */
    pthread_mutex_unlock(&object->lock);
    if (is_unread)
        finish(writer, WRITE_ABORTED);
    return is_unread;
}
