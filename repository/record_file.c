#include "repository/record_file.h"

#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/core/secret_buffer.h"
#include "base/system/file.h"
#include "dcache/records/record_codec.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define MAGIC "tlsfarm records\n"
#define PURPOSE "repository file"

/* In place of a length: all that stands before this frame had been synced when it was written. */
#define SYNC_MARK "\xff\xff\xff\xff"

enum {
    FORMAT_VERSION = 1,
    HEADER_SIZE = sizeof MAGIC - 1 + 4 + 4 + SEAL_SALT_SIZE,
    LENGTH_SIZE = 4,
    PAYLOAD_MAX = 2 * RECORD_VALUE_MAX,
    MOVED_MARKS_MIN = 3, /* fewer could be a torn write or a coincidence */
};

void record_batch_add(buffer *batch, const record *item, uint64_t wall_ms) {
    size_t size = 8 + RECORD_ENCODING_OVERHEAD + item->key.size + item->value.size;
    buffer_reserve_secret(batch, LENGTH_SIZE + size);
    buffer_append_integer(batch, size, LENGTH_SIZE);
    buffer_append_integer(batch, wall_ms, 8);
    record_encode(batch, item);
}

/* A frame's nonce is its place in the file, so it can be neither moved nor repeated. */
static void add_frame(const record_file *file, buffer *out, span clear, span plain) {
    uint64_t place = file->size + buffer_size(out);
    buffer_append(out, clear);
    sealer_seal(file->cipher, place, clear, plain, buffer_reserve(out, plain.size + SEAL_TAG_SIZE));
    buffer_commit(out, plain.size + SEAL_TAG_SIZE);
}

static bool write_frames(record_file *file, buffer *frames, fault *why) {
    bool written = file_write_all(file->fd, buffer_span(frames)) ||
                   fault_set_errno(why, "cannot write %s", file->path);
    file->size += buffer_size(frames);
    buffer_free(frames);
    return written;
}

static bool write_clear_frame(record_file *file, span clear, fault *why) {
    buffer frame = {0};
    add_frame(file, &frame, clear, SPAN(""));
    return write_frames(file, &frame, why);
}

bool record_file_append(record_file *file, span batch, fault *why) {
    buffer frames = {0};
    for (cursor at = cursor_over(batch); at.rest.size > 0;) {
        span length = span_first(at.rest, LENGTH_SIZE);
        add_frame(file, &frames, length, cursor_vector(&at, LENGTH_SIZE));
    }
    return write_frames(file, &frames, why);
}

bool record_file_sync(record_file *file, fault *why) {
    if (file->size == file->synced_size)
        return true;
    if (fdatasync(file->fd) != 0)
        return fault_set_errno(why, "cannot sync %s", file->path);
    bool marked = write_clear_frame(file, SPAN(SYNC_MARK), why);
    file->synced_size = file->size;
    return marked;
}

static bool write_header(record_file *file, const farm_key *key, fault *why) {
    char salt[SEAL_SALT_SIZE];
    random_from_kernel(salt, sizeof salt);
    file->cipher = sealer_create(key, PURPOSE, span_make(salt, sizeof salt));

    buffer header = {0};
    buffer_append(&header, SPAN(MAGIC));
    buffer_append_integer(&header, FORMAT_VERSION, 4);
    buffer_append_integer(&header, key->id, 4);
    buffer_append(&header, span_make(salt, sizeof salt));
    bool written = write_clear_frame(file, buffer_span(&header), why);
    buffer_free(&header);
    return written && record_file_sync(file, why);
}

bool record_file_create(record_file *file, const char *path, const farm_key *key, fault *why) {
    buffer draft = {0};
    buffer_printf(&draft, "%s.new", path);
    *file = (record_file){.path = memory_copy_text(path)};
    file->fd = open(buffer_text(&draft), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    bool created =
        file->fd >= 0 && write_header(file, key, why) && rename(buffer_text(&draft), path) == 0;
    if (!created) {
        fault_set_errno(why, "cannot create %s", path);
        unlink(buffer_text(&draft));
        record_file_close(file);
    }
    buffer_free(&draft);
    return created;
}

void record_file_close(record_file *file) {
    if (file->path && file->fd >= 0)
        close(file->fd);
    sealer_destroy(file->cipher);
    free(file->path);
    *file = (record_file){0};
}

typedef struct reading {
    span file;
    size_t place; /* of the next frame */
    sealer *cipher;
    buffer plain; /* the last frame's payload */
} reading;

/* Opens the frame at `place`, and returns its size; 0 if it is not sound. */
static size_t open_frame(reading *reader, size_t place, size_t clear_size, size_t payload_size) {
    cursor at = cursor_over(span_after(reader->file, place));
    span clear = cursor_bytes(&at, clear_size);
    span sealed = cursor_bytes(&at, payload_size + SEAL_TAG_SIZE);
    buffer_consume(&reader->plain, buffer_size(&reader->plain));
    if (at.failed || payload_size > PAYLOAD_MAX ||
        !sealer_open(reader->cipher, place, clear, sealed,
                     buffer_reserve(&reader->plain, PAYLOAD_MAX)))
        return 0;
    buffer_commit(&reader->plain, payload_size);
    return clear.size + sealed.size;
}

static bool read_header(reading *reader, const farm_keys *keys, fault *why) {
    cursor at = cursor_over(reader->file);
    span magic = cursor_bytes(&at, strlen(MAGIC));
    uint64_t version = cursor_integer(&at, 4);
    uint32_t key_id = (uint32_t)cursor_integer(&at, 4);
    span salt = cursor_bytes(&at, SEAL_SALT_SIZE);
    if (at.failed || !span_equal(magic, SPAN(MAGIC)))
        return fault_set(why, "it is damaged, or is no file of records; move it away");
    if (version != FORMAT_VERSION)
        return fault_set(why, "it has format version %ju, and this tlsfarm reads version %d",
                         (uintmax_t)version, FORMAT_VERSION);
    const farm_key *key = farm_keys_find(keys, key_id);
    if (!key)
        return fault_set(why,
                         "wrong key: it was sealed under farm key %08x; add that key to the key "
                         "file as its second line, or move this file away",
                         key_id);
    reader->cipher = sealer_create(key, PURPOSE, salt);
    reader->place = open_frame(reader, 0, HEADER_SIZE, 0);
    return reader->place > 0 || fault_set(why, "its header is damaged; move it away");
}

static bool next_frame(reading *reader) {
    cursor at = cursor_over(span_after(reader->file, reader->place));
    bool is_mark = span_starts_with(at.rest, SPAN(SYNC_MARK));
    size_t size = open_frame(reader, reader->place, LENGTH_SIZE,
                             is_mark ? 0 : (size_t)cursor_integer(&at, LENGTH_SIZE));
    reader->place += size;
    return size > 0;
}

/* A power cut can leave holes, but only in what was written since the last sync. Where a bad copy
 * has lost or gained bytes, the marks after that have moved and do not open, so they are counted.
 */
static bool was_synced_beyond(reading *reader) {
    size_t marks = 0;
    for (size_t place = reader->place; place < reader->file.size; place++) {
        span rest = span_after(reader->file, place);
        if (!span_starts_with(rest, SPAN(SYNC_MARK)))
            continue;
        marks += !span_starts_with(rest, SPAN(SYNC_MARK "\xff")); /* a run counts once */
        if (marks == MOVED_MARKS_MIN || open_frame(reader, place, LENGTH_SIZE, 0) > 0)
            return true;
    }
    return false;
}

/* When the last synced record was written, or 0. It opens no other frame. */
static uint64_t last_written_ms(reading reader) {
    size_t last = 0, last_synced = 0;
    for (cursor at = cursor_over(span_after(reader.file, reader.place)); !at.failed;) {
        size_t place = reader.file.size - at.rest.size;
        bool is_mark = span_starts_with(at.rest, SPAN(SYNC_MARK));
        size_t payload_size = cursor_integer(&at, LENGTH_SIZE);
        cursor_bytes(&at, (is_mark ? 0 : payload_size) + SEAL_TAG_SIZE);
        last_synced = is_mark ? last : last_synced;
        last = is_mark ? last : place;
    }
    reader.place = last_synced;
    reader.plain = (buffer){0};
    bool is_sound = last_synced > 0 && next_frame(&reader);
    cursor payload = cursor_over(buffer_span(&reader.plain));
    uint64_t written_ms = is_sound ? cursor_integer(&payload, 8) : 0;
    buffer_free_secret(&reader.plain);
    return written_ms;
}

static bool read_frames(reading *reader, uint64_t wall_ms, record_file_taker *take, void *context,
                        fault *why) {
    /* Under a clock that has gone back, what had run out before the last write stays so. */
    uint64_t last_ms = last_written_ms(*reader);
    wall_ms = MAX(wall_ms, last_ms);
    while (next_frame(reader)) {
        cursor payload = cursor_over(buffer_span(&reader->plain));
        if (payload.rest.size == 0)
            continue;
        uint64_t written_ms = cursor_integer(&payload, 8);
        record item;
        if (!record_decode(&payload, &item))
            return fault_set(why, "the record before byte %zu is malformed", reader->place);
        record_age(&item, wall_ms - MIN(wall_ms, written_ms));
        if (!take(context, &item, why))
            return false;
    }
    return !was_synced_beyond(reader) ||
           fault_set(why,
                     "it is damaged at byte %zu; restore it from a backup, or move it away and "
                     "this repository will fill from the others",
                     reader->place);
}

static bool map_file(const char *path, span *bytes, fault *why) {
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    struct stat facts;
    bool mapped = fd >= 0 && fstat(fd, &facts) == 0;
    if (mapped && facts.st_size > 0) {
        void *start = mmap(NULL, (size_t)facts.st_size, PROT_READ, MAP_PRIVATE, fd, 0);
        mapped = start != MAP_FAILED;
        if (mapped)
            *bytes = span_make(start, (size_t)facts.st_size);
    }
    if (!mapped)
        fault_set_errno(why, "it cannot be read");
    if (fd >= 0)
        close(fd);
    return mapped;
}

bool record_file_read(const char *path, const farm_keys *keys, uint64_t wall_ms,
                      record_file_taker *take, void *context, size_t *torn_bytes, fault *why) {
    reading reader = {.file = SPAN("")};
    bool sound = map_file(path, &reader.file, why) && read_header(&reader, keys, why) &&
                 read_frames(&reader, wall_ms, take, context, why);
    *torn_bytes = reader.file.size - reader.place;
    if (reader.file.size > 0)
        munmap((void *)reader.file.data, reader.file.size);
    sealer_destroy(reader.cipher);
    buffer_free_secret(&reader.plain);
    return sound || fault_prefix(why, "%s", path);
}
