/* Reads a body: straight from a resident object's blocks, or else one fragment at a time, from the
 * writer's blocks or the disk, with the next fragment read ahead. */
#include "proxy/store/disk_tier.h"
#include "proxy/store/object.h"

/* Points `ready` at what `holder`, the block for the reader's offset, has below `limit`. */
static pull_status expose(store_reader *reader, const block *holder, uint64_t limit) {
    size_t within = (size_t)(reader->offset % FRAGMENT_SIZE);
    uint64_t left = MIN(limit, reader->end) - reader->offset;
    reader->ready = span_make(holder->data + within, MIN(left, FRAGMENT_SIZE - within));
    return PULL_READY;
}

static void abandon_fetch(store_reader *reader) {
    fragment_read *fetch = reader->fetch;
    reader->fetch = NULL;
    if (fetch && fetch->done) {
        block_release(fetch->result);
        free(fetch);
    } else if (fetch) {
        fetch->waiter = NULL;
    }
}

static void start_fetch(store_reader *reader, size_t index) {
    abandon_fetch(reader);
    reader->fetch =
        disk_tier_read(reader->object->owner->disk, reader->object, index, &reader->wake);
}

static pull_status take_from_disk(store_reader *reader, size_t index) {
    if (!reader->fetch || reader->fetch->index != index)
        start_fetch(reader, index);
    if (reader->fetch && !reader->fetch->done) {
        if (!timer_is_set(&reader->timeout))
            timer_set(&reader->timeout, reader->object->owner->disk_timeout_ms);
        return PULL_WAIT;
    }

    if (!reader->fetch || !reader->fetch->result) {
        reader->lost = true;
        return PULL_FAILED;
    }
    reader->block = block_hold(reader->fetch->result);
    return PULL_READY;
}

/* Sets `block` to the one for the reader's offset. */
static pull_status take_block(store_reader *reader) {
    store_object *object = reader->object;
    size_t index = (size_t)(reader->offset / FRAGMENT_SIZE);
    pull_status status = PULL_READY;
    if (object->blocks[index])
        reader->block = block_hold(object->blocks[index]);
    else
        status = take_from_disk(reader, index);
    if (status != PULL_READY)
        return status;

    timer_stop(&reader->timeout);
    size_t next = index + 1;
    if (next < object->stored && !object->blocks[next] && reader->end > next * FRAGMENT_SIZE)
        start_fetch(reader, next);
    else
        abandon_fetch(reader);
    return PULL_READY;
}

static void publish_progress(store_reader *reader) {
    size_t needed =
        reader->offset < reader->end ? (size_t)(reader->offset / FRAGMENT_SIZE) : SIZE_MAX;
    if (needed != reader->needed) {
        reader->needed = needed;
        object_drop_blocks(reader->object);
    }
}

static pull_status advance_locked(store_reader *reader) {
    store_object *object = reader->object;
    if (reader->is_left && reader->offset < reader->end) {
        reader->lost = true;
        return PULL_FAILED;
    }
    publish_progress(reader);
    if (reader->offset >= reader->end)
        return PULL_END;
    if (reader->offset >= object->size) {
        reader->waiting = object->state == OBJECT_WRITING;
        return reader->waiting ? PULL_WAIT : object->state == OBJECT_WHOLE ? PULL_END : PULL_FAILED;
    }
    pull_status status = take_block(reader);
    return status == PULL_READY ? expose(reader, reader->block, object->size) : status;
}

static pull_status advance(store_reader *reader) {
    store_object *object = reader->object;
    if (reader->lost)
        return PULL_FAILED;
    if (!reader->attached)
        return reader->offset >= reader->end
                   ? PULL_END
                   : expose(reader, object->blocks[reader->offset / FRAGMENT_SIZE], reader->end);

    block_release(reader->block);
    reader->block = NULL;
    pthread_mutex_lock(&object->lock);
    pull_status status = advance_locked(reader);
    pthread_mutex_unlock(&object->lock);
    return status;
}

static pull_status peek(body *source, span *bytes) {
    store_reader *reader = CONTAINER_OF(source, store_reader, body);
    pull_status status = reader->ready.size > 0 ? PULL_READY : advance(reader);
    *bytes = reader->ready;
    return status;
}

static void consume(body *source, size_t size) {
    store_reader *reader = CONTAINER_OF(source, store_reader, body);
    ASSERT(size <= reader->ready.size);
    reader->ready = span_after(reader->ready, size);
    reader->offset += size;
}

static void wake(loop_task *self) {
    body_wake(&CONTAINER_OF(self, store_reader, wake)->body);
}

static void on_timeout(loop_timer *self) {
    store_reader *reader = CONTAINER_OF(self, store_reader, timeout);
    pthread_mutex_lock(&reader->object->lock);
    reader->lost |= reader->fetch && !reader->fetch->done;
    pthread_mutex_unlock(&reader->object->lock);
    body_wake(&reader->body);
}

static bool attach(store_reader *reader, event_loop *loop) {
    store_object *object = reader->object;
    task_init(&reader->wake, loop, wake);
    timer_init(&reader->timeout, loop, on_timeout);
    reader->needed = (size_t)(reader->offset / FRAGMENT_SIZE);
    reader->lost = !object_is_available(object);

    pthread_mutex_lock(&object->lock);
    reader->attached = object->state != OBJECT_ABORTED &&
                       (object->dropped <= object->stored || reader->needed >= object->dropped);
    if (reader->attached) {
        list_push_back(&object->readers, &reader->link);
        object_update_pins(object);
    }
    pthread_mutex_unlock(&object->lock);
    return reader->attached;
}

bool store_reader_open(store_reader *reader, store_object *object, event_loop *loop,
                       uint64_t offset, uint64_t size) {
    static const body_methods methods = {peek, consume};
    *reader = (store_reader){
        .body = {.methods = &methods},
        .object = object,
        .offset = offset,
        .end = offset + MIN(size, UINT64_MAX - offset),
    };
    if (!atomic_load_explicit(&object->resident, memory_order_acquire))
        return attach(reader, loop);
    reader->end = MIN(reader->end, object->size);
    return true;
}

void store_reader_allow_loss(store_reader *reader) {
    if (!reader->attached)
        return;
    pthread_mutex_lock(&reader->object->lock);
    reader->may_be_left = true;
    pthread_mutex_unlock(&reader->object->lock);
}

void store_reader_close(store_reader *reader) {
    if (!reader->attached)
        return;
    store_object *object = reader->object;
    pthread_mutex_lock(&object->lock);
    list_remove(&reader->link);
    abandon_fetch(reader);
    object_drop_blocks(object);
    object_update_pins(object);
    pthread_mutex_unlock(&object->lock);

    task_cancel(&reader->wake);
    timer_stop(&reader->timeout);
    block_release(reader->block);
    reader->attached = false;
}
