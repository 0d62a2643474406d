#include "proxy/store/options.h"

#include "base/config/config.h"
#include "proxy/store/limits.h"

#include <errno.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

static const option rows[] = {
    {"enabled", OPTION_BOOL, offsetof(store_options, enabled), .fallback = "true",
     .help = "Whether responses are cached. `cache: false` is short for this."},
    {"peers", OPTION_BOOL, offsetof(store_options, peers), .fallback = "false",
     .help = "Whether a miss asks the farm's other proxies before the origin; see "
             "[Sharing the cache](guides/cache-peers.md)."},
    {"memory", OPTION_SIZE, offsetof(store_options, memory_bytes), .fallback = "256MiB",
     .help = "Memory for cached objects, those still being fetched included. With `path` it holds "
             "the popular ones."},
    {"path", OPTION_PATH, offsetof(store_options, paths), .list = true,
     .help = "A folder for the disk store, made if missing, or one folder on each of several "
             "disks. Without it the cache is in memory alone."},
    {"size", OPTION_SIZE, offsetof(store_options, size_bytes), .fallback = "1GiB", .least = MIB,
     .most = STORE_DISK_BYTES_MOST,
     .help =
         "Disk space in each `path`, at least 4 MiB. All of it is reserved at the start. Raising "
         "it keeps every object, and lowering it keeps those in the part that remains."},
    {"max_object", OPTION_SIZE, offsetof(store_options, max_object_bytes),
     .help = "The largest object that is kept, whole or in slices; larger ones pass through. By "
             "default the only limit is on objects that cannot be sliced: half of `memory` or "
             "about four fifths of `size`, whichever is more, up to 14 GiB."},
    {"average_object", OPTION_SIZE, offsetof(store_options, average_object_bytes),
     .fallback = "4KiB", .least = 256, .most = MIB,
     .help = "The disk's index has room for `size` divided by this many objects, and takes about 6 "
             "bytes of memory for each. Changing it keeps the objects that still have room."},
    {"traffic_weight", OPTION_REAL, offsetof(store_options, traffic_weight), .fallback = "0.5",
     .most = 1,
     .help = "What a full disk keeps. At 0, whatever saves most waiting for the origin, which "
             "favours small and slow objects. At 1, whatever saves most traffic."},
    {"sync_interval", OPTION_DURATION, offsetof(store_options, sync_interval_ms), .fallback = "2s",
     .least = 10, .most = 3600000,
     .help = "A crash forgets at most the objects stored within about this time. Purges are "
             "synced at once."},
    {"disk_timeout", OPTION_DURATION, offsetof(store_options, disk_timeout_ms), .fallback = "10s",
     .least = 10, .most = 3600000,
     .help = "A request that has waited this long for a disk goes to the origin instead. A disk "
             "that finishes nothing for this long is bypassed until it does."},
    {"read_threads", OPTION_NUMBER, offsetof(store_options, read_threads), .fallback = "8",
     .least = 1, .most = 128, .help = "How many reads each disk may have in progress."},
};

/* The folder must be writable. If it does not exist yet, its nearest existing ancestor must be. */
static void check_folder(config *file, const char *const *field) {
    char room[PATH_MAX];
    if (snprintf(room, sizeof room, "%s", *field) >= (int)sizeof room) {
        config_fault(file, field, "this path is too long; choose a shorter one");
        return;
    }
    char *nearest = room;
    struct stat about = {0};
    while (stat(nearest, &about) != 0 && (errno == ENOENT || errno == ENOTDIR) &&
           strcmp(nearest, ".") != 0)
        nearest = dirname(nearest);

    if (about.st_mode != 0 && !S_ISDIR(about.st_mode))
        config_fault(file, field, "%s is not a folder; name a folder for the cache", nearest);
    else if (access(nearest, W_OK | X_OK) != 0 && errno != EROFS && errno != EIO)
        config_fault(file, field, "cannot write in %s (%s); let this user write there", nearest,
                     strerror(errno));
}

static void finish(config *file, void *loaded) {
    store_options *options = loaded;
    if (!options->enabled)
        return;
    if (options->paths.count == 0 && config_given(file, &options->size_bytes))
        config_fault(file, &options->size_bytes,
                     "`size` is disk space, and there is no `path`; add one, or set `memory`");
    if (options->paths.count > STORE_PATHS_MOST)
        config_fault(file, &options->paths, "at most %d folders can be listed", STORE_PATHS_MOST);

    for (size_t i = 0; i < options->paths.count; i++) {
        const char *const *path = &options->paths.items[i];
        if (!config_is_copy(file))
            check_folder(file, path);
        for (size_t before = 0; before < i; before++)
            if (strcmp(options->paths.items[before], *path) == 0)
                config_fault(file, path, "%s is listed twice; remove one", *path);
    }
}

const option_table store_option_table = {OPTION_ROWS(store_options, rows), .shorthand = "enabled",
                                         .finish = finish};

static bool paths_equal(const option_texts *a, const option_texts *b) {
    bool equal = a->count == b->count;
    for (size_t i = 0; equal && i < a->count; i++)
        equal = strcmp(a->items[i], b->items[i]) == 0;
    return equal;
}

const char *store_options_difference(const store_options *running, const store_options *wanted) {
    for (const option *row = rows; row < rows + COUNT_OF(rows); row++) {
        size_t width = row->type == OPTION_BOOL ? sizeof(bool) : sizeof(uint64_t);
        bool equal = row->list ? paths_equal(&running->paths, &wanted->paths)
                               : memcmp((const char *)running + row->offset,
                                        (const char *)wanted + row->offset, width) == 0;
        if (!equal)
            return row->key;
    }
    return NULL;
}
