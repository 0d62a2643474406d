#include "repository/record_folder.h"

#include "base/core/arena.h"
#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/system/file.h"
#include "base/telemetry/log.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <sys/file.h>
#include <unistd.h>

#define NAME_PREFIX "records-"
enum { NUMBER_DIGITS = 12 };

typedef ARRAY_OF(uint64_t) file_numbers;

static const char *path_of(const record_folder *folder, uint64_t number, memory_arena *arena) {
    return arena_printf(arena, "%s/" NAME_PREFIX "%0*" PRIu64, folder->path, NUMBER_DIGITS, number)
        .data;
}

/* 0 for a name that is not one of ours. */
static uint64_t number_of(const char *name) {
    span digits = span_after(span_of(name), strlen(NAME_PREFIX));
    uint64_t number;
    bool is_ours = span_starts_with(span_of(name), SPAN(NAME_PREFIX)) &&
                   digits.size == NUMBER_DIGITS && span_to_u64(digits, &number);
    return is_ours ? number : 0;
}

/* Oldest first. */
static bool list_files(const record_folder *folder, memory_arena *arena, file_numbers *files,
                       fault *why) {
    *files = (file_numbers){0};
    struct dirent **entries;
    int count = scandir(folder->path, &entries, NULL, alphasort);
    if (count < 0)
        return fault_set_errno(why, "cannot list %s", folder->path);
    files->items = arena_alloc(arena, (size_t)count * sizeof *files->items);
    for (int i = 0; i < count; i++) {
        uint64_t number = number_of(entries[i]->d_name);
        if (number > 0)
            files->items[files->count++] = number;
        free(entries[i]);
    }
    free(entries);
    return true;
}

static bool lock_folder(record_folder *folder, fault *why) {
    const char *path = folder->path;
    folder->fd = inherited_file_take(path);
    folder->is_inherited = folder->fd >= 0;
    if (folder->fd < 0)
        folder->fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder->fd < 0)
        return fault_set_errno(why, "cannot open %s", path);
    if (flock(folder->fd, LOCK_EX | LOCK_NB) == 0) {
        offered_lock_add(&folder->lock, folder->fd);
        return true;
    }
    if (errno == EWOULDBLOCK)
        return fault_set(why, "%s is in use by another repository; give each its own folder", path);
    return fault_set_errno(why, "cannot lock %s", path);
}

bool record_folder_open(record_folder *folder, const char *path, fault *why) {
    *folder = (record_folder){.path = memory_copy_text(path), .fd = -1};
    if (file_make_folder(path, why))
        return lock_folder(folder, why);
    return errno == ENOSPC || errno == EDQUOT || errno == EROFS;
}

/* Files in a folder that was missing at the start were never loaded, and must not be replaced. */
static bool make_missing_folder(record_folder *folder, fault *why) {
    memory_arena arena = {0};
    file_numbers files;
    bool made =
        file_make_folder(folder->path, why) && lock_folder(folder, why) &&
        list_files(folder, &arena, &files, why) &&
        (files.count == 0 ||
         fault_set(why, "%s has appeared with records in it; restart to load them", folder->path));
    arena_free(&arena);
    if (!made && folder->fd >= 0) {
        offered_fd_remove(&folder->lock);
        close(folder->fd);
        folder->fd = -1;
    }
    return made;
}

void record_folder_close(record_folder *folder) {
    offered_fd_remove(&folder->lock);
    if (folder->fd >= 0)
        close(folder->fd);
    free(folder->path);
}

static bool merge_record(void *table, const record *item, fault *why) {
    uint64_t now_ms = clock_monotonic_ms();
    if (table_merge(table, item, now_ms) != TABLE_FULL)
        return true;

    /* What was purged when the file was written may still take room here. */
    while (table_sweep(table, now_ms))
        continue;
    return table_merge(table, item, now_ms) != TABLE_FULL ||
           fault_set(why, "it holds more application state than fits; raise farm.memory");
}

bool record_folder_load(record_folder *folder, const farm_keys *keys, record_table *table,
                        fault *why) {
    if (folder->fd < 0)
        return true;
    memory_arena arena = {0};
    file_numbers files;
    bool sound = list_files(folder, &arena, &files, why);
    for (size_t i = 0; sound && i < files.count; i++) {
        const char *path = path_of(folder, files.items[i], &arena);
        size_t torn_bytes = 0;
        sound = !table || record_file_read(path, keys, clock_wall_ms(), merge_record, table,
                                           &torn_bytes, why);
        if (sound && torn_bytes > 0)
            log_warning("%s: ignoring a torn tail of %zu bytes", path, torn_bytes);
        folder->newest = files.items[i];
    }
    arena_free(&arena);
    return sound;
}

static bool sync_folder(const record_folder *folder, fault *why) {
    return fsync(folder->fd) == 0 || fault_set_errno(why, "cannot sync %s", folder->path);
}

bool record_folder_add_file(record_folder *folder, const farm_key *key, record_file *file,
                            fault *why) {
    if (folder->fd < 0 && !make_missing_folder(folder, why))
        return false;
    memory_arena arena = {0};
    bool created = record_file_create(file, path_of(folder, folder->newest + 1, &arena), key, why);
    arena_free(&arena);
    folder->newest += created;
    return created && sync_folder(folder, why);
}

bool record_folder_remove_older(record_folder *folder, fault *why) {
    memory_arena arena = {0};
    file_numbers files;
    bool removed = list_files(folder, &arena, &files, why);
    for (size_t i = 0; removed && i < files.count && files.items[i] < folder->newest; i++) {
        const char *path = path_of(folder, files.items[i], &arena);
        removed = unlink(path) == 0 || fault_set_errno(why, "cannot remove %s", path);
    }
    arena_free(&arena);
    return removed && sync_folder(folder, why);
}
