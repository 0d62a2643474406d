#include "proxy/store/pool.h"

#include "base/telemetry/metrics.h"

#include <errno.h>

typedef enum disk_error {
    ERROR_READ,
    ERROR_WRITE,
    ERROR_SYNC,
    ERROR_CHECKSUM,
    ERROR_OPEN
} disk_error;
static const char *const error_names[] = {"read", "write", "sync", "checksum", "open"};
METRIC_COUNTER_BY(errors, METRICS_PROXY, "tlsfarm_store_disk_errors_total",
                  "Failures of the cache's disks.", "operation", error_names);
METRIC_COUNTER(reads, METRICS_PROXY, "tlsfarm_store_disk_reads_total",
               "Reads of the cache's disks for look-ups, bodies and purges.");
METRIC_COUNTER(read_bytes, METRICS_PROXY, "tlsfarm_store_disk_read_bytes_total",
               "Bytes read from the cache's disks, by collection too.");
METRIC_COUNTER(written_bytes, METRICS_PROXY, "tlsfarm_store_disk_written_bytes_total",
               "Bytes written to the cache's disks, by collection and for the directory too.");
METRIC_COUNTER(checkpoints, METRICS_PROXY, "tlsfarm_store_checkpoints_total",
               "Times that a directory was synced.");

#define CHANGED_BYTES_MOST (64 * MIB)
#define ARENA_PAGE (4 * KIB)

/* Always false. */
static bool report(pool *space, disk_error error) {
    metric_add_at(&errors, error, 1);
    if (error == ERROR_READ || error == ERROR_CHECKSUM)
        log_write_limited(&space->error_log, LOG_WARNING,
                          "cache disk %s: a record is lost (%s); it will be fetched again",
                          space->disk->name, error == ERROR_READ ? strerror(errno) : "damaged");
    else if (!atomic_exchange(&space->failing, true))
        log_write_limited(&space->error_log, LOG_ERROR,
                          "cache disk %s: cannot %s: %s; going on without storing there",
                          space->disk->name, error_names[error], strerror(errno));
    return false;
}

static bool write_file(pool *space, device_file file, uint64_t offset, span bytes) {
    metric_add(&written_bytes, bytes.size);
    return space->disk->methods->write(space->disk, file, offset, bytes) ||
           report(space, ERROR_WRITE);
}

static bool sync_file(pool *space, device_file file) {
    return space->disk->methods->sync(space->disk, file) || report(space, ERROR_SYNC);
}

static bool read_arenas(pool *space, uint64_t place, char *into, size_t size) {
    metric_add(&read_bytes, size);
    return space->disk->methods->read(space->disk, DEVICE_ARENAS, place, into, size) ||
           report(space, ERROR_READ);
}

bool pool_open(pool *space, device *disk, pool_label *label, bool fresh) {
    pool_shape shape = label->shape;
    *space = (pool){.disk = disk, .label = *label, .has_unwritten_label = fresh};
    label->note = (buffer){0};
    label_free(label);
    pthread_mutex_init(&space->lock, NULL);
    arena_map_init(&space->arenas, shape);
    for (size_t i = 0; i < STREAM_KINDS; i++)
        space->streams[i] = (pool_stream){memory_alloc(shape.arena_size), ARENA_NONE, 0, 0};

    /* A process that was killed may have left its last directory writes unsynced. They must not
     * be undone by a power cut after the arenas that they let go of are reused. */
    const device_methods *methods = disk->methods;
    return (methods->resize(disk, DEVICE_DIRECTORY, SETS_OFFSET + shape.set_count * SET_SIZE,
                            fresh) &&
            methods->resize(disk, DEVICE_ARENAS, shape.arena_count * shape.arena_size, false) &&
            methods->sync(disk, DEVICE_DIRECTORY) &&
            directory_open(&space->index, disk, space->label.id, &space->arenas, fresh)) ||
           report(space, ERROR_OPEN);
}

void pool_close(pool *space) {
    for (size_t i = 0; i < STREAM_KINDS; i++)
        free(space->streams[i].bytes);
    directory_close(&space->index);
    arena_map_free(&space->arenas);
    label_free(&space->label);
    pthread_mutex_destroy(&space->lock);
    space->disk->methods->close(space->disk);
}

void pool_lock(pool *space) {
    pthread_mutex_lock(&space->lock);
}

void pool_unlock(pool *space) {
    pthread_mutex_unlock(&space->lock);
}

bool pool_lock_slot(pool *space, const store_key *key, record_kind kind, slot *found) {
    if (!tag_table_may_hold(&space->index.tags, key))
        return false;
    directory_touch(&space->index, key);
    pool_lock(space);
    if (directory_find(&space->index, key, kind, found))
        return true;
    pool_unlock(space);
    return false;
}

/* Called locked; unlocks. Returns the record's bytes and those in its reach, or NULL. */
static block *fetch(pool *space, const slot *at) {
    size_t arena_size = space->arenas.shape.arena_size;
    size_t within = at->place % arena_size;
    size_t size = MIN(record_extent(at->size) + at->reach * REACH_UNIT, arena_size - within);

    for (pool_stream *stream = space->streams; stream < space->streams + STREAM_KINDS; stream++)
        if (stream->arena == at->place / arena_size && within < stream->filled) {
            block *copy = block_create(MIN(size, stream->filled - within));
            memcpy(copy->data, stream->bytes + within, copy->capacity);
            pool_unlock(space);
            return copy;
        }
    pool_unlock(space);

    metric_add(&reads, 1);
    block *read = block_create(size);
    if (read_arenas(space, at->place, read->data, size))
        return read;
    block_release(read);
    return NULL;
}

static bool confirm(const pool *space, const slot *at, pool_record *read) {
    span bytes = span_make(read->holder->data, read->holder->capacity);
    read->after = span_after(bytes, record_extent(at->size));
    return record_parse(bytes, &read->found) && read->found.kind == at->kind &&
           read->found.payload.size == at->size && slot_check(&read->found) == at->check &&
           record_is_sound(&read->found, space->label.id);
}

bool pool_read(pool *space, const store_key *key, record_kind kind, pool_record *read) {
    slot at, tried = {.place = UINT64_MAX};
    bool was_readable = false;

    /* A record may be moved, and its arena reused, while it is being read. Then its slot differs.
     */
    while (pool_lock_slot(space, key, kind, &at)) {
        if (at.place == tried.place && at.check == tried.check) {
            directory_remove(&space->index, &at);
            pool_unlock(space);
            return was_readable && report(space, ERROR_CHECKSUM);
        }
        tried = at;
        read->holder = fetch(space, &at);
        was_readable = read->holder != NULL;
        if (was_readable && confirm(space, &at, read) && key_equal(&read->found.key, key))
            return true;
        block_release(read->holder);
    }
    return false;
}

void pool_visit_vectors(pool *space, uint64_t set, record_visitor *visit, void *context) {
    slot slots[SET_WAYS];
    pool_lock(space);
    size_t count = directory_list(&space->index, set, RECORD_VECTOR, slots);
    pool_unlock(space);

    for (slot *at = slots; at < slots + count; at++) {
        at->reach = 0;
        pool_lock(space);
        pool_record read = {.holder = fetch(space, at)};
        if (read.holder && confirm(space, at, &read))
            visit(&read.found, context);
        block_release(read.holder);
    }
}

bool pool_read_arena(pool *space, size_t number, char *into) {
    size_t size = space->arenas.shape.arena_size;
    return read_arenas(space, number * size, into, size);
}

stream_kind pool_stream_for(size_t payload_size) {
    return payload_size == FRAGMENT_SIZE ? STREAM_WHOLE_FRAGMENTS : STREAM_MIXED;
}

size_t pool_room(const pool *space, stream_kind kind) {
    const pool_stream *stream = &space->streams[kind];
    return stream->arena == ARENA_NONE ? 0 : space->arenas.shape.arena_size - stream->filled;
}

/* If this fails, the records stay readable in the stream. */
static bool write_stream(pool *space, pool_stream *stream) {
    if (stream->arena == ARENA_NONE || stream->written == stream->filled)
        return true;

    /* Whole pages only, or the kernel would first read the rest of each from the disk. */
    size_t start = stream->written / ARENA_PAGE * ARENA_PAGE;
    size_t end = (stream->filled + ARENA_PAGE - 1) / ARENA_PAGE * ARENA_PAGE;
    memset(stream->bytes + stream->filled, 0, end - stream->filled);
    space->has_unsynced_arenas = true;
    if (!write_file(space, DEVICE_ARENAS, stream->arena * space->arenas.shape.arena_size + start,
                    span_make(stream->bytes + start, end - start)))
        return false;
    stream->written = stream->filled;
    return true;
}

bool pool_open_arena(pool *space, stream_kind kind) {
    pool_stream *stream = &space->streams[kind];
    if (!write_stream(space, stream))
        return false;
    pool_lock(space);
    if (stream->arena != ARENA_NONE)
        arena_map_close(&space->arenas, stream->arena);
    *stream = (pool_stream){stream->bytes, arena_map_open(&space->arenas), 0, 0};
    pool_unlock(space);
    return stream->arena != ARENA_NONE;
}

uint64_t pool_append(pool *space, stream_kind kind, const record *made) {
    pool_stream *stream = &space->streams[kind];
    size_t extent = record_extent(made->payload.size);
    ASSERT(extent <= pool_room(space, kind));
    record_write(made, stream->bytes + stream->filled);
    stream->filled += extent;
    return stream->arena * space->arenas.shape.arena_size + stream->filled - extent;
}

static bool sync_arenas(pool *space) {
    for (size_t i = 0; i < STREAM_KINDS; i++)
        if (!write_stream(space, &space->streams[i]))
            return false;
    if (space->has_unsynced_arenas && !sync_file(space, DEVICE_ARENAS))
        return false;
    space->has_unsynced_arenas = false;
    return true;
}

typedef struct page_run {
    size_t page, count;
} page_run;

/* Writes the changed pages, and appends a page_run to `runs` for each that it took. */
static bool write_changes(pool *space, buffer *runs) {
    buffer pages = {0};
    bool written = true;
    for (page_run run = {0}; written; run.page += run.count) {
        pool_lock(space);
        run.count = directory_take_changes(&space->index, &run.page, &pages);
        pool_unlock(space);
        if (run.count == 0)
            break;
        buffer_append(runs, span_make(&run, sizeof run));
        written = write_file(space, DEVICE_DIRECTORY,
                             SETS_OFFSET + run.page * space->index.page_size, buffer_span(&pages));
        buffer_consume(&pages, buffer_size(&pages));
    }
    buffer_free(&pages);
    return written;
}

static void unload_unchanged(pool *space) {
    const directory *index = &space->index;
    for (size_t page = 0, start = 0; page <= index->page_count; page++) {
        if (page < index->page_count && !index->changed[page])
            continue;
        if (page > start)
            space->disk->methods->unload(space->disk, start * index->page_size,
                                         (page - start) * index->page_size);
        start = page + 1;
    }
}

static bool sync_directory(pool *space) {
    pool_lock(space);
    arena_map_shift(&space->arenas, ARENA_EMPTIED, ARENA_LEAVING);
    pool_unlock(space);

    buffer runs = {0};
    bool synced = write_changes(space, &runs);
    bool had_changes = buffer_size(&runs) > 0;
    synced = synced && (!had_changes || sync_file(space, DEVICE_DIRECTORY));
    metric_add(&checkpoints, synced && had_changes);

    pool_lock(space);
    if (synced)
        arena_map_shift(&space->arenas, ARENA_LEAVING, ARENA_FREE);
    if (synced && had_changes)
        unload_unchanged(space);
    for (page_run run; !synced && buffer_size(&runs) > 0; buffer_consume(&runs, sizeof run)) {
        memcpy(&run, buffer_span(&runs).data, sizeof run);
        directory_mark_changed(&space->index, run.page, run.count);
    }
    pool_unlock(space);
    buffer_free(&runs);
    return synced;
}

void pool_put_note(pool *space, uint64_t serial, span note) {
    buffer_free(&space->label.note);
    buffer_append(&space->label.note, note);
    space->label.note_serial = serial;
    space->has_unwritten_label = true;
}

static bool sync_label(pool *space) {
    if (space->has_unwritten_label && !label_write(space->disk, &space->label))
        return report(space, ERROR_WRITE);
    space->has_unwritten_label = false;
    return true;
}

bool pool_checkpoint(pool *space) {
    if (!sync_arenas(space) || !sync_directory(space) || !sync_label(space))
        return false;
    if (atomic_exchange(&space->failing, false))
        log_limited(LOG_INFO, "cache disk %s works again", space->disk->name);
    return true;
}

bool pool_needs_checkpoint(pool *space) {
    pool_lock(space);
    bool needs = space->index.changed_count * space->index.page_size > CHANGED_BYTES_MOST;
    pool_unlock(space);
    return needs && !atomic_load(&space->failing);
}

void pool_sweep(pool *space, slot_judge *doomed, void *context) {
    for (uint64_t set = 0, read_until = 0; set < space->arenas.shape.set_count; set++) {
        if (set == read_until)
            read_until = directory_read_ahead(&space->index, space->disk, set);
        pool_lock(space);
        directory_sweep(&space->index, set, doomed, context);
        pool_unlock(space);
        if (set % KIB == 0 && pool_needs_checkpoint(space))
            pool_checkpoint(space);
    }
}

bool pool_discard(pool *space) {
    if (!space->is_discarded && space->disk->methods->discard(space->disk)) {
        space->is_discarded = true;
        log_warning("cache disk %s cannot record purges, so it will be empty at the next start",
                    space->disk->name);
    }
    return space->is_discarded;
}
