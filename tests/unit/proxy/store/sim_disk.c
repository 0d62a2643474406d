#include "tests/unit/proxy/store/sim_disk.h"

#include "base/core/memory.h"

#include <errno.h>
#include <pthread.h>
#include <unistd.h>

#define SECTOR ((size_t)512)

/* A write that has not been synced: its bytes, then those that it replaced. */
typedef struct unsynced {
    size_t offset, size;
    char *bytes;
} unsynced;

typedef struct sim_file {
    char *bytes;
    size_t size;
    ARRAY_OF(unsynced) writes;
} sim_file;

typedef struct sim_files {
    pthread_mutex_t lock;
    sim_file each[DEVICE_FILES];
    bool discarded;
} sim_files;

typedef struct sim_device {
    device base;
    sim_disk *disk;
    char *mapped;
    size_t mapped_offset;
} sim_device;

static sim_disk *disk_of(device *self) {
    return CONTAINER_OF(self, sim_device, base)->disk;
}

static sim_file *lock_file(sim_disk *disk, device_file file) {
    pthread_mutex_lock(&disk->files->lock);
    return &disk->files->each[file];
}

static bool unlock(sim_disk *disk, bool succeeded) {
    pthread_mutex_unlock(&disk->files->lock);
    errno = EIO;
    return succeeded;
}

static bool has_power(const sim_disk *disk) {
    return !disk->power || disk->power->steps_left > 0;
}

/* Whether the call can begin. It completes only if there is power afterwards. */
static bool take_step(sim_disk *disk) {
    return !disk->fails_writes && (!disk->power || disk->power->steps_left-- > 0);
}

static void forget_writes(sim_file *file) {
    for (size_t i = 0; i < file->writes.count; i++)
        free(file->writes.items[i].bytes);
    file->writes.count = 0;
}

static bool resize(device *self, device_file which, uint64_t size, bool wipe) {
    sim_disk *disk = disk_of(self);
    sim_file *file = lock_file(disk, which);
    if (!take_step(disk) || (disk->is_full && size > file->size + disk->freed_bytes))
        return unlock(disk, false);
    if (disk->is_full)
        disk->freed_bytes += file->size - size;
    if (wipe || size != file->size) {
        char *bytes = memory_zeroed(size, 1);
        if (!wipe && file->bytes)
            memcpy(bytes, file->bytes, MIN(size, file->size));
        forget_writes(file);
        free(file->bytes);
        file->bytes = bytes;
        file->size = size;
    }
    return unlock(disk, has_power(disk));
}

static bool read_at(device *self, device_file which, uint64_t offset, void *into, size_t size) {
    sim_disk *disk = disk_of(self);
    while (atomic_load(&disk->holds_reads))
        usleep(200);
    if (which == DEVICE_DIRECTORY && size > SECTOR && offset >= disk->slow_directory_from)
        usleep(2000);
    sim_file *file = lock_file(disk, which);
    bool works = has_power(disk) && !disk->fails_reads && offset + size <= file->size;
    if (works)
        memcpy(into, file->bytes + offset, size);
    disk->segment_reads += which == DEVICE_SEGMENTS;
    disk->directory_reads += which == DEVICE_DIRECTORY;
    return unlock(disk, works);
}

static bool write_at(device *self, device_file which, uint64_t offset, span bytes) {
    sim_disk *disk = disk_of(self);
    for (; atomic_load(&disk->holds_writes); usleep(200))
        disk->is_holding = true;
    sim_file *file = lock_file(disk, which);
    if (!take_step(disk))
        return unlock(disk, false);
    ASSERT(offset + bytes.size <= file->size);

    unsynced write = {offset, bytes.size, memory_alloc(2 * bytes.size)};
    memcpy(write.bytes, bytes.data, bytes.size);
    memcpy(write.bytes + bytes.size, file->bytes + offset, bytes.size);
    memcpy(file->bytes + offset, bytes.data, bytes.size);
    file->writes.items = memory_resize(file->writes.items, file->writes.count + 1, sizeof write);
    file->writes.items[file->writes.count++] = write;
    disk->segment_bytes_written += which == DEVICE_SEGMENTS ? bytes.size : 0;
    return unlock(disk, has_power(disk));
}

static bool sync_file(device *self, device_file which) {
    sim_disk *disk = disk_of(self);
    sim_file *file = lock_file(disk, which);
    bool synced = take_step(disk) && has_power(disk);
    if (synced)
        forget_writes(file);
    return unlock(disk, synced);
}

static char *map(device *self, uint64_t offset, size_t size) {
    sim_device *opened = CONTAINER_OF(self, sim_device, base);
    opened->mapped_offset = offset;
    opened->mapped =
        memory_copy(sim_disk_bytes(opened->disk, DEVICE_DIRECTORY).data + offset, size);
    return opened->mapped;
}

static void unload(device *self, size_t start, size_t size) {
    sim_device *opened = CONTAINER_OF(self, sim_device, base);
    const sim_file *file = lock_file(opened->disk, DEVICE_DIRECTORY);
    memcpy(opened->mapped + start, file->bytes + opened->mapped_offset + start, size);
    unlock(opened->disk, true);
}

static bool discard(device *self) {
    sim_disk *disk = disk_of(self);
    bool works = has_power(disk) && !disk->fails_discard;
    disk->files->discarded |= works;
    return works;
}

static void empty_file(sim_file *file) {
    forget_writes(file);
    free(file->writes.items);
    free(file->bytes);
    *file = (sim_file){0};
}

static uint64_t skip_hole(device *self, device_file file, uint64_t offset) {
    (void)self;
    (void)file;
    return offset;
}

static bool adopt_draft(device *self) {
    sim_disk *disk = disk_of(self);
    sim_file *directory = lock_file(disk, DEVICE_DIRECTORY);
    if (!take_step(disk))
        return unlock(disk, false);
    empty_file(directory);
    *directory = disk->files->each[DEVICE_DRAFT];
    disk->files->each[DEVICE_DRAFT] = (sim_file){0};
    return unlock(disk, has_power(disk));
}

static void drop_draft(device *self) {
    if (has_power(disk_of(self)))
        empty_file(&disk_of(self)->files->each[DEVICE_DRAFT]);
}

static void empty_files(sim_files *files) {
    for (sim_file *file = files->each; file < files->each + DEVICE_FILES; file++)
        empty_file(file);
    files->discarded = false;
}

static void close_device(device *self) {
    sim_device *opened = CONTAINER_OF(self, sim_device, base);
    if (opened->disk->files->discarded)
        empty_files(opened->disk->files);
    free(opened->mapped);
    free(opened);
}

device *sim_disk_open(sim_disk *disk) {
    static const device_methods methods = {resize,    read_at,     write_at,   sync_file,
                                           map,       unload,      discard,    close_device,
                                           skip_hole, adopt_draft, drop_draft, NULL};
    sim_device *opened = NEW(sim_device);
    *opened = (sim_device){.base = {&methods, "simulated"}, .disk = disk};
    return &opened->base;
}

sim_disk *sim_disk_create(sim_power *power) {
    sim_disk *disk = NEW(sim_disk);
    disk->power = power;
    disk->slow_directory_from = UINT64_MAX;
    disk->files = NEW(sim_files);
    pthread_mutex_init(&disk->files->lock, NULL);
    return disk;
}

void sim_disk_destroy(sim_disk *disk) {
    empty_files(disk->files);
    free(disk->files);
    free(disk);
}

static void land_in_part(sim_file *file, const unsynced *write, random_sequence *random,
                         bool tears_sectors) {
    static const double landing_chances[] = {0, 0.5, 0.99, 1};
    double chance = landing_chances[random_below(random, COUNT_OF(landing_chances))];
    for (size_t at = 0; at < write->size; at += SECTOR) {
        size_t size = MIN(SECTOR, write->size - at);
        if (!random_chance(random, chance))
            size = tears_sectors && chance > 0 ? random_below(random, size) : 0;
        memcpy(file->bytes + write->offset + at, write->bytes + at, size);
    }
}

void sim_disk_lose_power(sim_disk *disk, random_sequence *random, bool tears_sectors) {
    for (sim_file *file = disk->files->each; file < disk->files->each + DEVICE_FILES; file++) {
        unsynced *writes = file->writes.items;
        for (size_t i = file->writes.count; i-- > 0;)
            memcpy(file->bytes + writes[i].offset, writes[i].bytes + writes[i].size,
                   writes[i].size);
        for (size_t left = file->writes.count; left > 0; left--) {
            size_t chosen = random_below(random, left);
            unsynced next = writes[chosen];
            writes[chosen] = writes[left - 1];
            writes[left - 1] = next;
            land_in_part(file, &next, random, tears_sectors);
        }
        forget_writes(file);
    }
}

span sim_disk_bytes(sim_disk *disk, device_file file) {
    return span_make(disk->files->each[file].bytes, disk->files->each[file].size);
}

void sim_disk_flip(sim_disk *disk, device_file file, uint64_t offset) {
    lock_file(disk, file)->bytes[offset] ^= 0x10;
    unlock(disk, true);
}
