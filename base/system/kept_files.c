#include "base/system/kept_files.h"

#include "base/core/arena.h"
#include "base/core/hash_map.h"

#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

enum { PATH_BYTES_MAX = 96 * 1024 }; /* of them all; Linux allows a variable 128 KiB */

typedef struct kept_file {
    hash_entry entry; /* by path */
    int fd;           /* or -1 */
    bool was_read;
} kept_file;

static struct {
    pthread_mutex_t lock;
    bool is_starting;
    hash_map files;
    memory_arena arena;
} kept = {.lock = PTHREAD_MUTEX_INITIALIZER};

static kept_file *find_or_add(span path) {
    kept_file *file = (kept_file *)hash_map_find(&kept.files, path);
    if (!file) {
        file = ARENA_NEW(&kept.arena, kept_file);
        file->fd = -1;
        hash_map_insert(&kept.files, &file->entry, arena_copy(&kept.arena, path));
    }
    return file;
}

static bool is_regular(int fd) {
    struct stat facts;
    return fstat(fd, &facts) == 0 && S_ISREG(facts.st_mode);
}

void kept_files_begin(void) {
    const char *given = getenv(KEPT_FILES_VARIABLE);
    span paths = span_of(given ? given : "");
    for (int fd = KEPT_FILES_FIRST_FD; paths.size > 0; fd++) {
        span path = span_cut(&paths, '\n');
        if (is_regular(fd) && fcntl(fd, F_SETFD, FD_CLOEXEC) == 0)
            find_or_add(path)->fd = fd;
    }
    unsetenv(KEPT_FILES_VARIABLE);
    kept.is_starting = true;
}

void kept_files_open(void) {
    pthread_mutex_lock(&kept.lock);
    HASH_MAP_EACH (entry, &kept.files) {
        kept_file *file = (kept_file *)entry;
        if (file->fd < 0 && !span_has(entry->key, '\n'))
            file->fd = open(entry->key.data, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    }
    pthread_mutex_unlock(&kept.lock);
}

void kept_files_settle(void) {
    pthread_mutex_lock(&kept.lock);
    kept.is_starting = false;
    size_t count = 0, path_bytes = 0;
    HASH_MAP_EACH (entry, &kept.files) {
        kept_file *file = (kept_file *)entry;
        if (file->fd < 0)
            continue;
        if (file->was_read && is_regular(file->fd) && access(entry->key.data, R_OK) != 0 &&
            count < KEPT_FILES_MAX && path_bytes + entry->key.size < PATH_BYTES_MAX) {
            count++;
            path_bytes += entry->key.size + 1;
        } else {
            close(file->fd);
            file->fd = -1;
        }
    }
    if (count == 0) {
        hash_map_free(&kept.files);
        kept.files = (hash_map){0};
        arena_free(&kept.arena);
    }
    pthread_mutex_unlock(&kept.lock);
}

void kept_files_note_read(const char *path) {
    pthread_mutex_lock(&kept.lock);
    if (kept.is_starting && geteuid() == 0)
        find_or_add(span_of(path))->was_read = true;
    pthread_mutex_unlock(&kept.lock);
}

/* In a folder that is closed to the user, all that can be seen is whether it has been deleted. */
static bool is_still_at_its_path(const kept_file *file) {
    const char *path = file->entry.key.data;
    struct stat held, named;
    if (fstat(file->fd, &held) != 0 || held.st_nlink == 0)
        return false;
    if (stat(path, &named) == 0)
        return named.st_dev == held.st_dev && named.st_ino == held.st_ino;
    if (!file->was_read)
        fprintf(stderr,
                "%s is in a folder that this user may not enter; using the file that was there "
                "when root started the node\n",
                path);
    return true;
}

int kept_files_find(const char *path) {
    pthread_mutex_lock(&kept.lock);
    kept_file *file =
        kept.is_starting ? (kept_file *)hash_map_find(&kept.files, span_of(path)) : NULL;
    int fd = file && file->fd >= 0 && is_still_at_its_path(file) ? file->fd : -1;
    if (fd >= 0)
        file->was_read = true;
    pthread_mutex_unlock(&kept.lock);
    return fd;
}

size_t kept_files_list(buffer *paths, int fds[KEPT_FILES_MAX]) {
    size_t count = 0;
    HASH_MAP_EACH (entry, &kept.files) {
        const kept_file *file = (const kept_file *)entry;
        if (file->fd < 0)
            continue;
        buffer_printf(paths, "%s\n", entry->key.data);
        fds[count++] = file->fd;
    }
    return count;
}
