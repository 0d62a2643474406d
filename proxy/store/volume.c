#include "proxy/store/volume.h"

#include "base/core/clock.h"
#include "base/net/shared_fds.h"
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
#define SEGMENT_PAGE (4 * KIB)

/* Reports a disk error. Returns false, for the caller to pass on. */
static bool report(volume *vol, disk_error error) {
    if (vol->is_lent)
        return false;
    metric_add_at(&errors, error, 1);
    if (error == ERROR_READ || error == ERROR_CHECKSUM)
        log_write_limited(&vol->error_log, LOG_WARNING,
                          "cache disk %s: a record is lost (%s); it will be fetched again",
                          vol->disk->name, error == ERROR_READ ? strerror(errno) : "damaged");
    else if (!atomic_exchange(&vol->failing, true))
        log_write_limited(&vol->error_log, LOG_ERROR,
                          "cache disk %s: cannot %s: %s; going on without storing there",
                          vol->disk->name, error_names[error], strerror(errno));
    return false;
}

static bool write_file(volume *vol, device_file file, uint64_t offset, span bytes) {
    if (vol->is_lent)
        return false;
    metric_add(&written_bytes, bytes.size);
    return vol->disk->methods->write(vol->disk, file, offset, bytes) || report(vol, ERROR_WRITE);
}

static bool sync_file(volume *vol, device_file file) {
    return vol->disk->methods->sync(vol->disk, file) || report(vol, ERROR_SYNC);
}

static bool read_segments(volume *vol, uint64_t place, char *into, size_t size) {
    metric_add(&read_bytes, size);
    return vol->disk->methods->read(vol->disk, DEVICE_SEGMENTS, place, into, size) ||
           report(vol, ERROR_READ);
}

bool volume_open(volume *vol, device *disk, volume_label *label, bool fresh) {
    volume_shape shape = label->shape;
    *vol = (volume){.disk = disk, .label = *label, .has_unwritten_label = fresh};
    label->note = (buffer){0};
    label_free(label);
    pthread_mutex_init(&vol->lock, NULL);
    segment_map_init(&vol->segments, shape);
    for (size_t i = 0; i < SEGMENT_KINDS; i++)
        vol->buffers[i] = (segment_buffer){memory_alloc(shape.segment_size), SEGMENT_NONE, 0, 0};

    /* Sync first. A process that was killed may have left directory writes unsynced. If a power cut
     * undid them after the segments that they freed were reused, slots would point to overwritten
     * records. */
    const device_methods *methods = disk->methods;
    return (methods->resize(disk, DEVICE_DIRECTORY, shape_directory_bytes(&shape), fresh) &&
            methods->resize(disk, DEVICE_SEGMENTS, shape_pool_bytes(&shape), false) &&
            methods->sync(disk, DEVICE_DIRECTORY) &&
            directory_open(&vol->index, disk, vol->label.id, &vol->segments, fresh)) ||
           report(vol, ERROR_OPEN);
}

void volume_close(volume *vol) {
    for (size_t i = 0; i < SEGMENT_KINDS; i++)
        free(vol->buffers[i].bytes);
    directory_close(&vol->index);
    segment_map_free(&vol->segments);
    label_free(&vol->label);
    pthread_mutex_destroy(&vol->lock);
    vol->disk->methods->close(vol->disk);
}

void volume_lock(volume *vol) {
    pthread_mutex_lock(&vol->lock);
}

void volume_unlock(volume *vol) {
    pthread_mutex_unlock(&vol->lock);
}

/* Reads the file and not the mapping, which would leave all of it resident, and would show a page
 * that cannot be read as blank. */
static bool read_sets(volume *vol, uint64_t first, uint64_t count, char *into) {
    if (vol->disk->methods->read(vol->disk, DEVICE_DIRECTORY, SETS_OFFSET + first * SET_SIZE, into,
                                 count * SET_SIZE))
        return true;
    report(vol, ERROR_OPEN);
    vol->has_unread_sets = true;
    return false;
}

void volume_load_more(volume *vol) {
    uint64_t first = vol->index.tags.loaded_count, left = vol->index.tags.set_count - first;
    uint64_t offset = SETS_OFFSET + first * SET_SIZE;
    uint64_t hole_bytes =
        vol->disk->methods->skip_hole(vol->disk, DEVICE_DIRECTORY, offset) - offset;
    uint64_t count = MIN(DIRECTORY_RUN_SETS, left);
    char *bytes = NULL;
    if (hole_bytes >= SET_SIZE)
        count = MIN(hole_bytes / SET_SIZE, left);
    else
        bytes = memory_alloc(count * SET_SIZE);

    /* After a failure the volume takes no more records, and the rest of it is given up. */
    bool is_lost = vol->has_unread_sets || (bytes && !read_sets(vol, first, count, bytes));
    volume_lock(vol);
    directory_load_next(&vol->index, is_lost ? left : count, is_lost ? NULL : bytes);
    volume_unlock(vol);
    free(bytes);
}

static void load_set_of(volume *vol, const store_key *key) {
    uint64_t set = tag_table_set_of(&vol->index.tags, key);
    char bytes[SET_SIZE];
    if (tag_table_is_loaded(&vol->index.tags, set))
        return;
    if (!read_sets(vol, set, 1, bytes))
        memset(bytes, 0, sizeof bytes);
    volume_lock(vol);
    directory_load_set(&vol->index, set, bytes);
    volume_unlock(vol);
}

bool volume_lock_slot(volume *vol, const store_key *key, record_kind kind, slot *found) {
    if (!volume_is_loaded(vol))
        load_set_of(vol, key);
    if (!tag_table_may_hold(&vol->index.tags, key))
        return false;
    directory_touch(&vol->index, key);
    volume_lock(vol);
    if (directory_find(&vol->index, key, kind, found))
        return true;
    volume_unlock(vol);
    return false;
}

/* Call it with the lock held; it unlocks. Returns the record's bytes and the slot's `read_extra`
 * bytes after them, or NULL. */
static block *fetch(volume *vol, const slot *at) {
    size_t segment_size = vol->segments.shape.segment_size;
    size_t within = at->place % segment_size;
    size_t size =
        MIN(record_extent(at->size) + at->read_extra * READ_EXTRA_UNIT, segment_size - within);

    for (segment_buffer *buffered = vol->buffers; buffered < vol->buffers + SEGMENT_KINDS;
         buffered++)
        if (buffered->segment == at->place / segment_size && within < buffered->filled) {
            block *copy = block_create(MIN(size, buffered->filled - within));
            memcpy(copy->data, buffered->bytes + within, copy->capacity);
            volume_unlock(vol);
            return copy;
        }
    volume_unlock(vol);

    metric_add(&reads, 1);
    block *read = block_create(size);
    if (read_segments(vol, at->place, read->data, size))
        return read;
    block_release(read);
    return NULL;
}

static bool confirm(const volume *vol, const slot *at, volume_record *read) {
    span bytes = span_make(read->holder->data, read->holder->capacity);
    read->after = span_after(bytes, record_extent(at->size));
    return record_parse(bytes, &read->found) && read->found.kind == at->kind &&
           read->found.payload.size == at->size && slot_check(&read->found) == at->check &&
           record_is_sound(&read->found, vol->label.id);
}

bool volume_read(volume *vol, const store_key *key, record_kind kind, volume_record *read) {
    slot at, tried = {.place = UINT64_MAX};
    bool was_readable = false;

    /* A record may be moved, and its segment reused, while it is being read. Then its slot differs.
     */
    while (volume_lock_slot(vol, key, kind, &at)) {
        if (at.place == tried.place && at.check == tried.check) {
            directory_remove(&vol->index, &at);
            volume_unlock(vol);
            return was_readable && report(vol, ERROR_CHECKSUM);
        }
        tried = at;
        read->holder = fetch(vol, &at);
        was_readable = read->holder != NULL;
        if (was_readable && confirm(vol, &at, read) && key_equal(&read->found.key, key))
            return true;
        block_release(read->holder);
    }
    return false;
}

void volume_visit_vectors(volume *vol, uint64_t set, record_visitor *visit, void *context) {
    slot slots[SET_WAYS];
    volume_lock(vol);
    size_t count = directory_list(&vol->index, set, RECORD_VECTOR, slots);
    volume_unlock(vol);

    for (slot *at = slots; at < slots + count; at++) {
        at->read_extra = 0;
        volume_lock(vol);
        volume_record read = {.holder = fetch(vol, at)};
        if (read.holder && confirm(vol, at, &read))
            visit(&read.found, context);
        block_release(read.holder);
    }
}

bool volume_read_segment(volume *vol, size_t number, char *into) {
    size_t size = vol->segments.shape.segment_size;
    return read_segments(vol, number * size, into, size);
}

segment_kind segment_kind_for(size_t payload_size) {
    return payload_size == FRAGMENT_SIZE ? SEGMENT_WHOLE_FRAGMENTS : SEGMENT_MIXED;
}

size_t volume_room(const volume *vol, segment_kind kind) {
    const segment_buffer *buffered = &vol->buffers[kind];
    return buffered->segment == SEGMENT_NONE ? 0
                                             : vol->segments.shape.segment_size - buffered->filled;
}

/* If this fails, the records stay readable in the segment buffer. */
static bool write_segment_buffer(volume *vol, segment_buffer *buffered) {
    if (buffered->segment == SEGMENT_NONE || buffered->written == buffered->filled)
        return true;

    /* Whole pages only, or the kernel would first read the rest of each from the disk. */
    size_t start = buffered->written / SEGMENT_PAGE * SEGMENT_PAGE;
    size_t end = (buffered->filled + SEGMENT_PAGE - 1) / SEGMENT_PAGE * SEGMENT_PAGE;
    memset(buffered->bytes + buffered->filled, 0, end - buffered->filled);
    vol->has_unsynced_segments = true;
    if (!write_file(vol, DEVICE_SEGMENTS,
                    buffered->segment * vol->segments.shape.segment_size + start,
                    span_make(buffered->bytes + start, end - start)))
        return false;
    buffered->written = buffered->filled;
    return true;
}

bool volume_open_segment(volume *vol, segment_kind kind) {
    segment_buffer *buffered = &vol->buffers[kind];
    if (!write_segment_buffer(vol, buffered))
        return false;
    volume_lock(vol);
    if (buffered->segment != SEGMENT_NONE)
        segment_map_close(&vol->segments, buffered->segment);
    *buffered = (segment_buffer){buffered->bytes, segment_map_open(&vol->segments), 0, 0};
    volume_unlock(vol);
    return buffered->segment != SEGMENT_NONE;
}

uint64_t volume_append(volume *vol, segment_kind kind, const record *made) {
    segment_buffer *buffered = &vol->buffers[kind];
    size_t extent = record_extent(made->payload.size);
    ASSERT(extent <= volume_room(vol, kind));
    record_write(made, buffered->bytes + buffered->filled);
    buffered->filled += extent;
    return buffered->segment * vol->segments.shape.segment_size + buffered->filled - extent;
}

static bool sync_segments(volume *vol) {
    for (size_t i = 0; i < SEGMENT_KINDS; i++)
        if (!write_segment_buffer(vol, &vol->buffers[i]))
            return false;
    if (vol->has_unsynced_segments && !sync_file(vol, DEVICE_SEGMENTS))
        return false;
    vol->has_unsynced_segments = false;
    return true;
}

typedef struct page_run {
    size_t page, count;
} page_run;

/* Writes the changed pages, and appends a page_run to `runs` for each that it took. */
static bool write_changes(volume *vol, buffer *runs) {
    buffer pages = {0};
    bool written = true;
    for (page_run run = {0}; written; run.page += run.count) {
        volume_lock(vol);
        run.count = directory_take_changes(&vol->index, &run.page, &pages);
        volume_unlock(vol);
        if (run.count == 0)
            break;
        buffer_append(runs, span_make(&run, sizeof run));
        written = write_file(vol, DEVICE_DIRECTORY, SETS_OFFSET + run.page * vol->index.page_size,
                             buffer_span(&pages));
        buffer_consume(&pages, buffer_size(&pages));
    }
    buffer_free(&pages);
    return written;
}

static void unload_unchanged(volume *vol) {
    const directory *index = &vol->index;
    for (size_t page = 0, start = 0; page <= index->page_count; page++) {
        if (page < index->page_count && !index->changed[page])
            continue;
        if (page > start)
            vol->disk->methods->unload(vol->disk, start * index->page_size,
                                       (page - start) * index->page_size);
        start = page + 1;
    }
}

static bool sync_directory(volume *vol) {
    volume_lock(vol);
    segment_map_shift(&vol->segments, SEGMENT_EMPTIED, SEGMENT_FREEING);
    volume_unlock(vol);

    buffer runs = {0};
    bool synced = write_changes(vol, &runs);
    bool had_changes = buffer_size(&runs) > 0;
    synced = synced && (!had_changes || sync_file(vol, DEVICE_DIRECTORY));
    metric_add(&checkpoints, synced && had_changes);

    volume_lock(vol);
    if (synced)
        segment_map_shift(&vol->segments, SEGMENT_FREEING, SEGMENT_FREE);
    if (synced && had_changes)
        unload_unchanged(vol);
    for (page_run run; !synced && buffer_size(&runs) > 0; buffer_consume(&runs, sizeof run)) {
        memcpy(&run, buffer_span(&runs).data, sizeof run);
        directory_mark_changed(&vol->index, run.page, run.count);
    }
    volume_unlock(vol);
    buffer_free(&runs);
    return synced;
}

void volume_put_note(volume *vol, uint64_t serial, span note) {
    buffer_free(&vol->label.note);
    buffer_append(&vol->label.note, note);
    vol->label.note_serial = serial;
    vol->has_unwritten_label = true;
}

static bool sync_label(volume *vol) {
    if (vol->has_unwritten_label && !label_write(vol->disk, DEVICE_DIRECTORY, &vol->label))
        return report(vol, ERROR_WRITE);
    vol->has_unwritten_label = false;
    return true;
}

bool volume_checkpoint(volume *vol) {
    if (vol->is_lent) /* the successor learns of every purge, and records it */
        return true;
    if (vol->has_unread_sets)
        vol->failing = true;
    /* Until a successor has taken over it leaves the directory as it is, and so reuses no segment.
     * The old process can then go on with the disk if the upgrade fails. */
    bool is_ours = socket_turn_now() != TURN_NOT_YET;
    if (vol->has_unread_sets || (is_ours && (!sync_segments(vol) || !sync_directory(vol))) ||
        !sync_label(vol))
        return false;
    if (atomic_exchange(&vol->failing, false))
        log_limited(LOG_INFO, "cache disk %s works again", vol->disk->name);
    return true;
}

bool volume_needs_checkpoint(volume *vol) {
    volume_lock(vol);
    bool needs = vol->index.changed_count * vol->index.page_size > CHANGED_BYTES_MOST;
    volume_unlock(vol);
    return needs && !atomic_load(&vol->failing);
}

static void sweep_run(volume *vol, uint64_t first, slot_predicate *should_remove, void *context) {
    uint64_t end = MIN(first + DIRECTORY_RUN_SETS, vol->segments.shape.set_count);
    for (uint64_t set = directory_read_ahead(&vol->index, vol->disk, first, end); set < end;
         set++) {
        volume_lock(vol);
        directory_sweep(&vol->index, set, should_remove, context);
        volume_unlock(vol);
    }
    if (volume_needs_checkpoint(vol))
        volume_checkpoint(vol);
}

void volume_sweep(volume *vol, slot_predicate *should_remove, void *context) {
    for (uint64_t set = 0; set < vol->segments.shape.set_count; set += DIRECTORY_RUN_SETS)
        sweep_run(vol, set, should_remove, context);
}

static bool spares_all(slot *candidate, void *unused) {
    (void)candidate;
    (void)unused;
    return false;
}

void volume_save_uses(volume *vol, uint64_t limit_ms) {
    uint64_t until_ms = clock_monotonic_ms() + limit_ms;
    for (uint64_t set = 0; set < vol->segments.shape.set_count && clock_monotonic_ms() < until_ms;
         set += DIRECTORY_RUN_SETS)
        sweep_run(vol, set, spares_all, NULL);
}

bool volume_discard(volume *vol) {
    if (!vol->is_discarded && vol->disk->methods->discard(vol->disk)) {
        vol->is_discarded = true;
        log_warning("cache disk %s cannot record purges, so it will be empty at the next start",
                    vol->disk->name);
    }
    return vol->is_discarded;
}
