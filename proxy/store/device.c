#include "proxy/store/device.h"

#include "base/core/memory.h"
#include "base/net/shared_fds.h"
#include "base/system/file.h"
#include "proxy/store/mapping.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

static const char *const file_names[DEVICE_FILES] = {"tlsfarm.pool", "tlsfarm.directory",
                                                     "tlsfarm.directory.new"};

typedef struct folder_device {
    device base;
    int folder, files[DEVICE_FILES];
    int open_error; /* why a file is -1 */
    mapping *mapped;
    offered_fd lock;
    char path[];
} folder_device;

static folder_device *folder_of(device *self) {
    return CONTAINER_OF(self, folder_device, base);
}

static bool open_file(folder_device *disk, device_file file) {
    disk->files[file] = openat(disk->folder, file_names[file], O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    return disk->files[file] >= 0;
}

static bool resize(device *self, device_file file, uint64_t size, bool wipe) {
    folder_device *disk = folder_of(self);
    if (file == DEVICE_DRAFT && disk->files[file] < 0 && !open_file(disk, file))
        return false;
    int fd = disk->files[file];
    struct stat about;
    errno = disk->open_error;
    if (fd < 0 || (wipe && ftruncate(fd, 0) != 0) || fstat(fd, &about) != 0)
        return false;
    if ((uint64_t)about.st_size == size) /* a process may have died within adopt_draft */
        return file != DEVICE_DIRECTORY || fsync(disk->folder) == 0;
    bool shrinks = (uint64_t)about.st_size > size; /* which must work on a full disk too */
    return (shrinks || fallocate(fd, 0, 0, (off_t)size) == 0 || errno == EOPNOTSUPP) &&
           ftruncate(fd, (off_t)size) == 0 && fsync(disk->folder) == 0;
}

/* Whether to go on after a read or write that returned `moved`. A result of 0 means that the file
 * was truncated. */
static bool made_progress(ssize_t moved, size_t *done) {
    if (moved > 0)
        *done += (size_t)moved;
    else if (moved == 0)
        errno = EIO;
    return moved > 0 || errno == EINTR;
}

static bool read_at(device *self, device_file file, uint64_t offset, void *into, size_t size) {
    int fd = folder_of(self)->files[file];
    for (size_t done = 0; done < size;)
        if (!made_progress(pread(fd, (char *)into + done, size - done, (off_t)(offset + done)),
                           &done))
            return false;
    return true;
}

static bool write_at(device *self, device_file file, uint64_t offset, span bytes) {
    int fd = folder_of(self)->files[file];
    for (size_t done = 0; done < bytes.size;)
        if (!made_progress(pwrite(fd, bytes.data + done, bytes.size - done, (off_t)(offset + done)),
                           &done))
            return false;

    /* Start writeback now, so that segments reach the disk evenly and the next sync has little to
     * wait for. */
    if (file == DEVICE_SEGMENTS)
        (void)sync_file_range(fd, (off_t)offset, (off_t)bytes.size, SYNC_FILE_RANGE_WRITE);
    return true;
}

static bool sync_file(device *self, device_file file) {
    return fdatasync(folder_of(self)->files[file]) == 0;
}

static char *map(device *self, uint64_t offset, size_t size) {
    folder_device *disk = folder_of(self);
    disk->mapped = mapping_open(disk->files[DEVICE_DIRECTORY], offset, size);
    return disk->mapped ? mapping_bytes(disk->mapped) : NULL;
}

static void unload(device *self, size_t start, size_t size) {
    mapping_unload(folder_of(self)->mapped, start, size);
}

static bool discard(device *self) {
    int folder = folder_of(self)->folder;
    (void)unlinkat(folder, file_names[DEVICE_SEGMENTS], 0);
    return (unlinkat(folder, file_names[DEVICE_DIRECTORY], 0) == 0 || errno == ENOENT) &&
           fsync(folder) == 0;
}

static uint64_t skip_hole(device *self, device_file file, uint64_t offset) {
    off_t data = lseek(folder_of(self)->files[file], (off_t)offset, SEEK_DATA);
    return data >= 0 ? (uint64_t)data : errno == ENXIO ? UINT64_MAX : offset;
}

static bool adopt_draft(device *self) {
    folder_device *disk = folder_of(self);
    if (renameat(disk->folder, file_names[DEVICE_DRAFT], disk->folder,
                 file_names[DEVICE_DIRECTORY]) != 0)
        return false;
    close(disk->files[DEVICE_DIRECTORY]);
    disk->files[DEVICE_DIRECTORY] = disk->files[DEVICE_DRAFT];
    disk->files[DEVICE_DRAFT] = -1;
    return fsync(disk->folder) == 0;
}

static void drop_draft(device *self) {
    folder_device *disk = folder_of(self);
    if (disk->files[DEVICE_DRAFT] >= 0)
        close(disk->files[DEVICE_DRAFT]);
    disk->files[DEVICE_DRAFT] = -1;
    (void)unlinkat(disk->folder, file_names[DEVICE_DRAFT], 0);
}

static bool was_replaced(device *self) {
    for (device_file i = 0; i < DEVICE_DRAFT; i++) {
        struct stat about;
        if (fstat(folder_of(self)->files[i], &about) != 0 || about.st_nlink == 0)
            return true;
    }
    return false;
}

static void close_device(device *self) {
    folder_device *disk = folder_of(self);
    if (disk->mapped)
        mapping_close(disk->mapped);
    for (size_t i = 0; i < DEVICE_FILES; i++)
        if (disk->files[i] >= 0)
            close(disk->files[i]);
    offered_fd_remove(&disk->lock);
    if (disk->folder >= 0)
        close(disk->folder);
    free(disk);
}

static bool lock_folder(folder_device *disk, fault *why) {
    disk->folder = inherited_file_take(disk->path);
    if (disk->folder < 0)
        disk->folder = open(disk->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (disk->folder < 0)
        return fault_set_errno(why, "cannot open the cache folder %s", disk->path);
    if (flock(disk->folder, LOCK_EX | LOCK_NB) == 0) {
        offered_lock_add(&disk->lock, disk->folder);
        return true;
    }
    if (errno != EWOULDBLOCK)
        return fault_set_errno(why, "cannot lock the cache folder %s", disk->path);
    return fault_set(why,
                     "the cache folder %s is in use by another process, which has locked it; give "
                     "each proxy a proxy.cache.path of its own",
                     disk->path);
}

static bool open_files(folder_device *disk, fault *why) {
    for (device_file i = 0; i < DEVICE_DRAFT; i++) {
        if (open_file(disk, i))
            continue;
        if (errno == EACCES || errno == EISDIR)
            return fault_set_errno(why, "cannot open %s/%s", disk->path, file_names[i]);
        disk->open_error = errno;
    }
    /* Records are read whole, so reading ahead would only waste the disk's time. */
    (void)posix_fadvise(disk->files[DEVICE_SEGMENTS], 0, 0, POSIX_FADV_RANDOM);
    return true;
}

device *device_open_folder(const char *path, fault *why) {
    static const device_methods methods = {resize,    read_at,     write_at,   sync_file,
                                           map,       unload,      discard,    close_device,
                                           skip_hole, adopt_draft, drop_draft, was_replaced};
    size_t path_size = strlen(path) + 1;
    folder_device *disk = memory_alloc(sizeof *disk + path_size);
    *disk = (folder_device){.base = {&methods, disk->path}, .folder = -1, .files = {-1, -1, -1}};
    memcpy(disk->path, path, path_size);

    if (file_make_folder(path, why) && lock_folder(disk, why) && open_files(disk, why))
        return &disk->base;
    close_device(&disk->base);
    return NULL;
}
