/* Opens and closes a store, and the calls that concern all of it. */
#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/telemetry/metrics.h"
#include "proxy/store/device.h"
#include "proxy/store/disk_tier.h"
#include "proxy/store/ram_tier.h"

store *store_open_on(const store_options *options, device *const *devices) {
    store *objects = NEW(store);
    random_secure(&objects->secret, sizeof objects->secret);
    objects->next_identity = random_secure_u64();
    objects->largest_object = options->max_object_bytes ? options->max_object_bytes : UINT64_MAX;
    objects->largest_in_memory = MIN(options->memory_bytes / 2, objects->largest_object);
    objects->largest_beside_disk = MIN(options->memory_bytes / 8, objects->largest_object);
    objects->disk_timeout_ms = options->disk_timeout_ms;
    open_directory_init(&objects->names);
    open_directory_init(&objects->bodies);
    objects->memory.limit_bytes = options->memory_bytes;
    objects->ram = ram_tier_create(&objects->memory);
    if (options->paths.count > 0)
        objects->disk = disk_tier_open(objects, options, devices);
    return objects;
}

store *store_open(const store_options *options, fault *why) {
    ASSERT(options->paths.count <= STORE_PATHS_MOST);
    device *devices[STORE_PATHS_MOST];
    for (size_t i = 0; i < options->paths.count; i++) {
        devices[i] = device_open_folder(options->paths.items[i], why);
        if (!devices[i]) {
            while (i > 0) {
                i--;
                devices[i]->methods->close(devices[i]);
            }
            return NULL;
        }
    }
    return store_open_on(options, devices);
}

void store_close(store *objects) {
    if (objects->disk)
        disk_tier_close(objects->disk);
    ram_tier_destroy(objects->ram);
    open_directory_free(&objects->names);
    open_directory_free(&objects->bodies);
    memory_free_secret(objects, sizeof *objects);
}

/* The disks normally hold everything that memory does, but memory holds more if they are failing or
 * smaller. */
static store_totals current_totals(store *objects) {
    store_totals in_memory = ram_tier_totals(objects->ram);
    if (!objects->disk)
        return in_memory;
    store_totals on_disk = disk_tier_totals(objects->disk);
    return (store_totals){MAX(in_memory.objects, on_disk.objects),
                          MAX(in_memory.stored_bytes, on_disk.stored_bytes)};
}

store_totals store_measure(store *objects) {
    if (objects->disk)
        disk_tier_settle(objects->disk);
    return current_totals(objects);
}

size_t store_failing_disks(store *objects) {
    return objects->disk ? disk_tier_failing_count(objects->disk) : 0;
}

void store_write_metrics(store *objects, buffer *out) {
    store_totals totals = current_totals(objects);
    metrics_write_gauge(out, "tlsfarm_store_objects", "Stored replies.", (double)totals.objects);
    metrics_write_gauge(out, "tlsfarm_store_stored_bytes",
                        "Size of the stored bodies, equal ones counted once.",
                        (double)totals.stored_bytes);
    metrics_write_gauge(out, "tlsfarm_store_memory_bytes", "Memory that objects take.",
                        (double)atomic_load(&objects->memory.used_bytes));
    metrics_write_gauge(out, "tlsfarm_store_memory_limit_bytes", "Memory that objects may take.",
                        (double)objects->memory.limit_bytes);
    metrics_write_gauge(out, "tlsfarm_store_spare_memory_bytes",
                        "Memory that objects have freed, kept for reuse beyond the limit.",
                        (double)block_recycled_bytes());
    if (objects->disk)
        disk_tier_write_metrics(objects->disk, out);
}

void store_clear(store *objects) {
    if (objects->disk)
        disk_tier_clear(objects->disk, &objects->generation);
    else
        atomic_fetch_add(&objects->generation, 1);
}

span store_note(const store *objects) {
    return objects->disk ? disk_tier_note(objects->disk) : SPAN("");
}

void store_sync(store *objects, const span *note, store_synced *done, void *context) {
    ASSERT(!note || note->size <= STORE_NOTE_MOST);
    if (objects->disk)
        disk_tier_sync(objects->disk, note, done, context);
    else if (done)
        done(context, true);
}
