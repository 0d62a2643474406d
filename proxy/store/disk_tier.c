#include "proxy/store/disk_tier.h"

#include "base/core/random.h"
#include "base/telemetry/metrics.h"
#include "proxy/store/state.h"
#include "proxy/store/volume_io.h"

#include <unistd.h>

#define SETTLE_MS 100

disk_tier *disk_tier_open(store *owner, const store_options *options, device *const *devices) {
    disk_tier *disk = NEW(disk_tier);
    disk->configured = options->paths.count;
    disk->ios = memory_zeroed(disk->configured, sizeof *disk->ios);
    pthread_mutex_init(&disk->broadcast_lock, NULL);
    volume_set_open(&disk->set, devices, disk->configured,
                    (volume_sizing){options->size_bytes, options->average_object_bytes},
                    &owner->secret, random_secure_u64());

    EACH_VOLUME_IO(io, disk) {
        io->vol = &disk->set.volumes[io - disk->ios];
        read_queue_start(&io->reads, options->read_threads, options->disk_timeout_ms);
        write_queue_start(&io->writes, &disk->set, io->vol, options);
        io->largest_object = collector_largest_object(&io->writes.gc);
    }
    return disk;
}

static bool is_settled(const volume_io *io, uint64_t submitted) {
    return io->writes.finished >= submitted;
}

void disk_tier_close(disk_tier *disk) {
    EACH_VOLUME_IO(io, disk) {
        read_queue_stop(&io->reads);
    }

    /* A job may change share counts in another volume, so every volume's jobs must end before any
     * volume makes its last checkpoint. */
    EACH_VOLUME_IO(io, disk) {
        while (!is_settled(io, io->writes.submitted))
            usleep(1000);
    }
    EACH_VOLUME_IO(io, disk) {
        write_queue_stop(&io->writes);
    }
    volume_set_close(&disk->set);
    pthread_mutex_destroy(&disk->broadcast_lock);
    free(disk->ios);
    free(disk);
}

void disk_tier_settle(disk_tier *disk) {
    unsigned waited_ms = 0;
    EACH_VOLUME_IO(io, disk) {
        uint64_t submitted = io->writes.submitted;
        for (; waited_ms < SETTLE_MS && !is_settled(io, submitted); waited_ms++)
            usleep(1000);
    }
}

store_totals disk_tier_totals(disk_tier *disk) {
    store_totals sum = {0};
    EACH_VOLUME_IO(io, disk) {
        sum.objects += io->vol->index.objects;
        sum.stored_bytes += io->vol->index.stored_bytes;
    }
    return sum;
}

size_t disk_tier_failing_count(disk_tier *disk) {
    size_t working = 0;
    EACH_VOLUME_IO(io, disk) {
        working +=
            !io->vol->failing && !write_queue_hangs(&io->writes) && !read_queue_hangs(&io->reads);
    }
    return disk->configured - working;
}

void disk_tier_write_metrics(disk_tier *disk, buffer *out) {
    uint64_t size = 0, used = 0, index = 0, backlog = 0, unread = 0;
    EACH_VOLUME_IO(io, disk) {
        const volume *vol = io->vol;
        size += shape_pool_bytes(&vol->segments.shape);
        unread += (vol->index.tags.set_count - vol->index.tags.loaded_count) * SET_SIZE;
        used += vol->segments.live_bytes;
        index += tag_table_bytes(&vol->index.tags);
        backlog += io->writes.backlog_bytes;
    }
    metrics_write_gauge(out, "tlsfarm_store_disks", "Disks that the cache is configured with.",
                        (double)disk->configured);
    metrics_write_gauge(out, "tlsfarm_store_disks_failing",
                        "Disks that are bypassed because they are full, fail or hang.",
                        (double)disk_tier_failing_count(disk));
    metrics_write_gauge(out, "tlsfarm_store_disk_size_bytes", "Room for records on the disks.",
                        (double)size);
    metrics_write_gauge(out, "tlsfarm_store_disk_used_bytes", "Room that live records take.",
                        (double)used);
    metrics_write_gauge(out, "tlsfarm_store_index_bytes", "Memory that the tag tables take.",
                        (double)index);
    metrics_write_gauge(out, "tlsfarm_store_directory_unread_bytes",
                        "How much of the disks' directories is still to be read since the start.",
                        (double)unread);
    metrics_write_gauge(out, "tlsfarm_store_write_backlog_bytes", "Queued for the disks.",
                        (double)backlog);
}
