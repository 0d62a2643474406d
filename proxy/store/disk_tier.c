#include "base/core/random.h"
#include "base/core/units.h"
#include "base/telemetry/metrics.h"
#include "proxy/store/disk_lane.h"

#include <inttypes.h>
#include <unistd.h>

#define SETTLE_MS 100

disk_tier *disk_tier_open(store *owner, const store_options *options, device *const *devices) {
    disk_tier *disk = NEW(disk_tier);
    disk->configured = options->paths.count;
    disk->lanes = memory_zeroed(disk->configured, sizeof *disk->lanes);
    pthread_mutex_init(&disk->broadcast_lock, NULL);
    pool_set_open(&disk->set, devices, disk->configured,
                  pool_shape_for(options->size_bytes, options->average_object_bytes),
                  &owner->secret, random_secure_u64());

    EACH_LANE(lane, disk) {
        lane->space = &disk->set.pools[lane - disk->lanes];
        log_info("cache disk %s: %" PRIu64 " objects, room for %s", lane->space->disk->name,
                 atomic_load(&lane->space->index.objects),
                 units_format_size(options->size_bytes).text);
    }
    EACH_LANE(lane, disk) {
        read_queue_start(&lane->reads, options->read_threads, options->disk_timeout_ms);
        write_queue_start(&lane->writes, &disk->set, lane->space, options);
        lane->largest_object = collector_largest_object(&lane->writes.sweeper);
    }
    return disk;
}

static bool is_settled(const disk_lane *lane, uint64_t submitted) {
    return lane->writes.finished >= submitted;
}

void disk_tier_close(disk_tier *disk) {
    EACH_LANE(lane, disk) {
        read_queue_stop(&lane->reads);
    }

    /* A job may change another pool's shares, so all end before any last checkpoint. */
    EACH_LANE(lane, disk) {
        while (!is_settled(lane, lane->writes.submitted))
            usleep(1000);
    }
    EACH_LANE(lane, disk) {
        write_queue_stop(&lane->writes);
    }
    pool_set_close(&disk->set);
    pthread_mutex_destroy(&disk->broadcast_lock);
    free(disk->lanes);
    free(disk);
}

void disk_tier_settle(disk_tier *disk) {
    unsigned waited_ms = 0;
    EACH_LANE(lane, disk) {
        uint64_t submitted = lane->writes.submitted;
        for (; waited_ms < SETTLE_MS && !is_settled(lane, submitted); waited_ms++)
            usleep(1000);
    }
}

store_totals disk_tier_totals(disk_tier *disk) {
    store_totals sum = {0};
    EACH_LANE(lane, disk) {
        sum.objects += lane->space->index.objects;
        sum.stored_bytes += lane->space->index.stored_bytes;
    }
    return sum;
}

void disk_tier_write_metrics(disk_tier *disk, buffer *out) {
    size_t working = 0;
    uint64_t size = 0, used = 0, index = 0, backlog = 0;
    EACH_LANE(lane, disk) {
        const pool *space = lane->space;
        working +=
            !space->failing && !write_queue_hangs(&lane->writes) && !read_queue_hangs(&lane->reads);
        size += space->arenas.shape.arena_count * space->arenas.shape.arena_size;
        used += space->arenas.live_bytes;
        index += tag_table_bytes(&space->index.tags);
        backlog += lane->writes.backlog_bytes;
    }
    metrics_write_gauge(out, "tlsfarm_store_disks", "Disks that the cache is configured with.",
                        (double)disk->configured);
    metrics_write_gauge(out, "tlsfarm_store_disks_failing",
                        "Disks that are bypassed because they are full, fail or hang.",
                        (double)(disk->configured - working));
    metrics_write_gauge(out, "tlsfarm_store_disk_size_bytes", "Room for records on the disks.",
                        (double)size);
    metrics_write_gauge(out, "tlsfarm_store_disk_used_bytes", "Room that live records take.",
                        (double)used);
    metrics_write_gauge(out, "tlsfarm_store_index_bytes", "Memory that the tag tables take.",
                        (double)index);
    metrics_write_gauge(out, "tlsfarm_store_write_backlog_bytes", "Queued for the disks.",
                        (double)backlog);
}
