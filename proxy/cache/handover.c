#include "proxy/cache/handover.h"

#include "base/core/clock.h"
#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "base/system/file.h"
#include "base/system/thread.h"
#include "base/telemetry/log.h"
#include "proxy/cache/parts.h"
#include "proxy/store/handover.h"

#include <errno.h>
#include <sys/socket.h>
#include <unistd.h>

#define OBJECTS_PART "cache"
#define INVALIDATIONS_PART "cache invalidations"

enum { COPY_LONGEST_MS = 5000, SEND_BYTES = 128 * 1024, FIELD_BYTES_MAX = 16 * 1024 * 1024 };

/* ---- The old process ---- */

typedef enum lending_state {
    LENDING_BEGUN,
    LENDING_ANNOUNCED, /* the successor may have been told that the disks are free */
    LENDING_CALLED_OFF,
} lending_state;

/* One upgrade's. Its thread ends when the successor has read all, or has gone. */
typedef struct lending {
    list link;
    cache *shared_cache;
    int fd;
    pthread_t thread;
    _Atomic lending_state state;
    atomic_bool has_ended;
    buffer out;
    uint64_t copy_until_ms;
} lending;

struct cache_offer {
    cache *shared_cache;
    list lendings; /* the newest last */
};

static bool send_gathered(lending *self) {
    bool is_sent = file_write_all(self->fd, buffer_span(&self->out));
    buffer_consume(&self->out, buffer_size(&self->out));
    return is_sent;
}

static void append_field(buffer *out, span bytes) {
    buffer_append_vector(out, bytes, 4);
}

static bool send_object(void *context, const store_copy *copy) {
    lending *self = context;
    append_field(&self->out, copy->name);
    append_field(&self->out, copy->metadata);
    buffer_append_integer(&self->out, copy->size, 8);
    for (size_t i = 0; i < copy->body.count; i++) {
        buffer_append(&self->out, copy->body.items[i]);
        if (buffer_size(&self->out) >= SEND_BYTES && !send_gathered(self))
            return false;
    }
    if (clock_monotonic_ms() < self->copy_until_ms)
        return buffer_size(&self->out) < SEND_BYTES || send_gathered(self);
    log_warning("cache: the objects that were not copied in %d s are left behind",
                COPY_LONGEST_MS / 1000);
    return false;
}

/* The note comes first, so that every purge that it lacks is applied to every object that follows.
 */
static void lend(lending *self, bool wants_objects) {
    store *storage = self->shared_cache->storage;
    buffer note = {0};
    purger_append_note(self->shared_cache->purges, &note);
    store_lend_disks(storage, buffer_span(&note));
    append_field(&self->out, buffer_span(&note));
    buffer_free(&note);

    lending_state begun = LENDING_BEGUN;
    if (!atomic_compare_exchange_strong(&self->state, &begun, LENDING_ANNOUNCED)) {
        store_reclaim_disks(storage, false);
        return;
    }
    self->copy_until_ms = clock_monotonic_ms() + COPY_LONGEST_MS;
    if (wants_objects)
        store_visit_memory(storage, send_object, self);
    send_gathered(self);
}

static void *lending_run(void *argument) {
    lending *self = argument;
    uint8_t wants_objects;
    if (read(self->fd, &wants_objects, 1) == 1)
        lend(self, wants_objects != 0);
    buffer_free(&self->out);
    shutdown(self->fd, SHUT_RDWR);
    self->has_ended = true;
    return NULL;
}

static void collect_lendings(cache_offer *offer, bool waits) {
    LIST_EACH (link, &offer->lendings) {
        lending *one = CONTAINER_OF(link, lending, link);
        if (!waits && !one->has_ended)
            continue;
        shutdown(one->fd, SHUT_RDWR);
        pthread_join(one->thread, NULL);
        close(one->fd);
        list_remove(link);
        free(one);
    }
}

/* While an earlier lending waits for a disk that hangs, there is none to be had. */
static int give_objects(void *context, buffer *state) {
    (void)state;
    cache_offer *offer = context;
    collect_lendings(offer, false);
    int ends[2];
    if (!list_is_empty(&offer->lendings) ||
        socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0)
        return -1;
    cache_keep_invalidations(offer->shared_cache, true);
    lending *begun = NEW(lending);
    begun->shared_cache = offer->shared_cache;
    begun->fd = ends[0];
    list_push_back(&offer->lendings, &begun->link);
    begun->thread = thread_start("cache-handover", lending_run, begun);
    return ends[1];
}

static void resume(void *context) {
    cache_offer *offer = context;
    cache_keep_invalidations(offer->shared_cache, false);
    if (list_is_empty(&offer->lendings))
        return;
    lending *last = CONTAINER_OF(offer->lendings.previous, lending, link);
    shutdown(last->fd, SHUT_RDWR);
    if (atomic_exchange(&last->state, LENDING_CALLED_OFF) == LENDING_ANNOUNCED)
        store_reclaim_disks(offer->shared_cache->storage, true);
}

/* By now the successor follows this process's broadcasts, which bring it the later ones. */
static int give_invalidations(void *context, buffer *state) {
    const cache_offer *offer = context;
    cache_take_kept_invalidations(offer->shared_cache, state);
    cache_keep_invalidations(offer->shared_cache, false);
    return -1;
}

cache_offer *cache_offer_open(service *running, cache *shared_cache) {
    cache_offer *offer = NEW(cache_offer);
    offer->shared_cache = shared_cache;
    list_init(&offer->lendings);
    service_add_part(running,
                     &(handover_part){OBJECTS_PART, give_objects, resume, .context = offer});
    service_add_part(running,
                     &(handover_part){INVALIDATIONS_PART, give_invalidations, .context = offer});
    return offer;
}

void cache_offer_withdraw(cache_offer *offer) {
    if (offer)
        collect_lendings(offer, true);
    free(offer);
}

/* ---- The successor ---- */

typedef struct object_reader {
    int fd;
    buffer in;
} object_reader;

/* Blocks until `size` bytes are in the buffer. */
static bool await_bytes(object_reader *reader, uint64_t size) {
    while (buffer_size(&reader->in) < size) {
        size_t room = MAX((size_t)SEND_BYTES, size - buffer_size(&reader->in));
        ssize_t got = read(reader->fd, buffer_reserve(&reader->in, room), room);
        if (got == 0 || (got < 0 && errno != EINTR))
            return false;
        buffer_commit(&reader->in, got > 0 ? (size_t)got : 0);
    }
    return true;
}

static bool read_size(object_reader *reader, size_t width, uint64_t *size) {
    if (!await_bytes(reader, width))
        return false;
    cursor at = cursor_over(buffer_span(&reader->in));
    *size = cursor_integer(&at, width);
    buffer_consume(&reader->in, width);
    return true;
}

/* Replaces what `field` holds. */
static bool read_field(object_reader *reader, buffer *field) {
    uint64_t size;
    buffer_consume(field, buffer_size(field));
    if (!read_size(reader, 4, &size) || size > FIELD_BYTES_MAX || !await_bytes(reader, size))
        return false;
    buffer_append(field, span_first(buffer_span(&reader->in), size));
    buffer_consume(&reader->in, size);
    return true;
}

/* Gives the bytes to `writer` for as long as it takes them all, and returns whether it has. */
static bool read_body(object_reader *reader, uint64_t size, store_writer *writer) {
    bool is_taken = writer != NULL;
    while (size > 0 && await_bytes(reader, 1)) {
        span bytes = span_first(buffer_span(&reader->in), size);
        is_taken = is_taken && store_writer_write(writer, bytes) == bytes.size;
        buffer_consume(&reader->in, bytes.size);
        size -= bytes.size;
    }
    return is_taken && size == 0;
}

static bool keep_every(const store_alternate *old, void *unused) {
    (void)old, (void)unused;
    return true;
}

static void ignore_room(loop_task *producer) {
    (void)producer;
}

static void read_objects(object_reader *reader, store *storage, event_loop *loop) {
    buffer name = {0}, metadata = {0};
    loop_task producer;
    task_init(&producer, loop, ignore_room);
    for (uint64_t size; read_field(reader, &name) && read_field(reader, &metadata) &&
                        read_size(reader, 8, &size);) {
        store_writer *writer = store_writer_open(storage, buffer_span(&name), size, &producer);
        if (read_body(reader, size, writer))
            store_writer_commit(writer,
                                &(store_version){buffer_span(&metadata), .keep = keep_every});
        else if (writer)
            store_writer_abort(writer);
    }
    task_cancel(&producer);
    buffer_free(&name);
    buffer_free(&metadata);
}

cache *cache_open_from_stream(int fd, event_loop *loop, const store_options *options,
                              dcache *records, fault *why) {
    object_reader reader = {.fd = fd};
    uint8_t wants_objects = options->enabled && options->paths.count == 0;
    buffer note = {0};
    cache *taken = NULL;
    if (file_write_all(fd, span_make(&wants_objects, 1)) && read_field(&reader, &note))
        taken = cache_open_with_note(options, records,
                                     wants_objects ? buffer_span(&note) : SPAN(""), why);
    else
        fault_set(why, "the old process did not hand over its cache; is one of its disks hanging?");
    if (taken && wants_objects)
        read_objects(&reader, taken->storage, loop);
    buffer_free(&reader.in);
    buffer_free(&note);
    return taken;
}

cache *cache_take_over(service *running, event_loop *loop, const store_options *options,
                       dcache *records, fault *why) {
    if (!service_is_successor(running))
        return cache_open(options, records, why);
    buffer state = {0};
    int fd;
    service_inherit(running, OBJECTS_PART, &state, &fd);
    buffer_free(&state);
    cache *taken = cache_open_from_stream(fd, loop, options, records, why);
    if (fd >= 0)
        close(fd);
    if (taken && service_inherit(running, INVALIDATIONS_PART, &state, NULL))
        cache_apply_invalidations(taken, buffer_span(&state));
    buffer_free(&state);
    return taken;
}
