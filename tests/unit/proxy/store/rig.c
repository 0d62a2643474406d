#include "tests/unit/proxy/store/rig.h"

#include "proxy/store/state.h"
#include "tests/unit/unit.h"

#include <stdio.h>

void store_rig_open(store_rig *rig) {
    device *devices[COUNT_OF(rig->disks)] = {0};
    for (size_t i = 0; i < rig->options.paths.count; i++)
        devices[i] = sim_disk_open(rig->disks[i]);
    store_client_start(&rig->client, store_open_on(&rig->options, devices));
}

void store_rig_close(store_rig *rig) {
    store_close(rig->client.objects);
    store_client_stop(&rig->client);
}

void store_rig_restart(store_rig *rig) {
    store_rig_close(rig);
    store_rig_open(rig);
}

void store_rig_start(store_rig *rig, uint64_t memory_bytes, uint64_t size_bytes,
                     size_t disk_count) {
    rig->options = store_client_options(memory_bytes, size_bytes, NULL, disk_count);
    rig->options.read_threads = 2;
    for (size_t i = 0; i < COUNT_OF(rig->disks); i++)
        rig->disks[i] = sim_disk_create(NULL);
    store_rig_open(rig);
}

void store_rig_stop(store_rig *rig) {
    store_rig_close(rig);
    for (size_t i = 0; i < COUNT_OF(rig->disks); i++)
        sim_disk_destroy(rig->disks[i]);
}

static unsigned count_each(store_rig *rig, unsigned first, unsigned end, uint64_t size,
                           bool (*act)(store_client *, const char *, sample_body)) {
    unsigned count = 0;
    for (unsigned i = first; i < end; i++) {
        char name[16];
        snprintf(name, sizeof name, "/%u", i);
        count += act(&rig->client, name, (sample_body){i, size});
    }
    return count;
}

void store_rig_put_range(store_rig *rig, unsigned first, unsigned end, uint64_t size) {
    CU_ASSERT_EQUAL(count_each(rig, first, end, size, store_client_put), end - first);
}

unsigned store_rig_count_range(store_rig *rig, unsigned first, unsigned end, uint64_t size) {
    return count_each(rig, first, end, size, store_client_has);
}

store_totals store_rig_totals(store_rig *rig) {
    store_client_sync(&rig->client, NULL);
    return store_measure(rig->client.objects);
}

static bool keeps_all(span name, span metadata, void *unused) {
    (void)name;
    (void)metadata;
    (void)unused;
    return true;
}

void store_rig_sweep(store_rig *rig, store_sieve *keep) {
    store *objects = rig->client.objects;
    keep = keep ? keep : keeps_all;
    for (size_t part = 0; part < STORE_PARTS; part++)
        store_sweep_memory(objects, part, keep, NULL);
    for (uint64_t part = 0; part < store_disk_parts(objects); part++)
        CU_ASSERT(store_sweep_disk(objects, part, keep, NULL));
}
