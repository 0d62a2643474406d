/* What the disks keep, how often they are read, and what happens when they fail. */
#include "proxy/store/label.h"
#include "proxy/store/state.h"
#include "proxy/store/volume_io.h"
#include "tests/unit/proxy/store/rig.h"
#include "tests/unit/unit.h"

#include <sched.h>
#include <stdio.h>

TEST(test_a_miss_reads_nothing_and_a_small_hit_reads_once) {
    store_rig rig;
    store_rig_start(&rig, MIB, 8 * MIB, 1);
    store_rig_put_range(&rig, 0, 200, 3000);
    store_rig_restart(&rig);
    rig.disks[0]->segment_reads = 0;
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 1000, 3000, 3000), 0);
    CU_ASSERT_EQUAL(rig.disks[0]->segment_reads, 0);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 200, 3000), 200);
    CU_ASSERT_EQUAL(rig.disks[0]->segment_reads, 200);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 200, 3000), 200);
    CU_ASSERT_EQUAL(rig.disks[0]->segment_reads, 200);
    store_rig_stop(&rig);
}

TEST(test_a_new_directory_is_not_read_and_a_clear_reads_it_in_runs) {
    store_rig rig;
    store_rig_start(&rig, MIB, 8 * MIB, 1);
    CU_ASSERT_EQUAL(rig.disks[0]->directory_reads, 2); /* the label's copies */
    store_rig_put_range(&rig, 0, 200, 100);
    store_clear(rig.client.objects);
    CU_ASSERT(store_client_sync(&rig.client, NULL));
    CU_ASSERT_EQUAL(rig.disks[0]->directory_reads, 3);
    store_rig_stop(&rig);
}

TEST(test_a_refresh_does_not_write_the_body_again) {
    store_rig rig;
    store_rig_start(&rig, MIB, 8 * MIB, 1);
    store_rig_put_range(&rig, 0, 1, MIB);
    store_rig_restart(&rig);
    rig.disks[0]->segment_bytes_written = 0;
    const store_entry *found = store_client_find(&rig.client, "/0");
    REQUIRE(found);
    CU_ASSERT(store_refresh(rig.client.objects, found, found->alternates, SPAN("newer")));
    store_entry_release(found);
    store_rig_restart(&rig);
    CU_ASSERT_EQUAL(rig.disks[0]->segment_bytes_written, 4 * KIB);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 1, MIB), 1);
    store_rig_stop(&rig);
}

TEST(test_collection_keeps_what_is_used_and_each_beside_its_vector) {
    store_rig rig;
    store_rig_start(&rig, MIB, 8 * MIB, 1);
    store_rig_put_range(&rig, 0, 20, 20 * KIB);
    store_rig_put_range(&rig, 20, 21, 700 * KIB);
    for (unsigned first = 100; first < 1100; first += 50) {
        store_rig_totals(&rig);
        CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 20, 20 * KIB), 20);
        CU_ASSERT_EQUAL(store_rig_count_range(&rig, 20, 21, 700 * KIB), 1);
        store_rig_put_range(&rig, first, first + 50, 20 * KIB);
    }
    store_rig_restart(&rig);
    rig.disks[0]->segment_reads = 0;
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 20, 20 * KIB), 20);
    CU_ASSERT_EQUAL(rig.disks[0]->segment_reads, 20);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 100, 600, 20 * KIB), 0);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 1000, 1100, 20 * KIB), 100);
    store_rig_stop(&rig);
}

TEST(test_a_body_that_was_collected_is_a_miss_and_can_be_stored_again) {
    store_rig rig;
    store_rig_start(&rig, MIB, 8 * MIB, 1);
    store_rig_put_range(&rig, 0, 12,
                        MIB); /* their vectors' segment stays open, and so is not collected */
    store_rig_restart(&rig);
    CU_ASSERT_PTR_NULL(store_client_find(&rig.client, "/0"));
    store_rig_put_range(&rig, 0, 2, MIB);
    store_rig_restart(&rig);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 2, MIB), 2);
    store_rig_stop(&rig);
}

TEST(test_more_tiny_objects_than_slots_only_displace_each_other) {
    store_rig rig;
    store_rig_start(&rig, 64 * KIB, 4 * MIB, 1);
    store_rig_put_range(&rig, 0, 6000, 16);
    store_rig_restart(&rig);
    unsigned slots =
        (unsigned)(volume_shape_for((volume_sizing){4 * MIB, 4 * KIB}).set_count * SET_WAYS);
    unsigned kept = store_rig_count_range(&rig, 0, 6000, 16);
    CU_ASSERT(kept > slots / 3 && kept < slots * 2 / 3);
    store_rig_stop(&rig);
}

TEST(test_flipped_bytes_cost_misses_and_are_healed) {
    store_rig rig;
    random_sequence random = {3};
    store_rig_start(&rig, 64 * KIB, 4 * MIB, 1);
    store_rig_put_range(&rig, 0, 100, 5000);
    store_rig_put_range(&rig, 100, 101, MIB);
    store_rig_close(&rig);
    for (int i = 0; i < 40; i++)
        sim_disk_flip(rig.disks[0], DEVICE_SEGMENTS, random_below(&random, 1600 * KIB));
    for (int i = 0; i < 10; i++)
        sim_disk_flip(rig.disks[0], DEVICE_DIRECTORY,
                      SETS_OFFSET + random_below(&random, 64 * KIB));
    sim_disk_flip(rig.disks[0], DEVICE_DIRECTORY, 40);
    store_rig_open(&rig);

    unsigned kept = store_rig_count_range(&rig, 0, 100, 5000);
    CU_ASSERT(kept > 40 && kept < 100);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 100, 101, MIB), 0);
    CU_ASSERT_PTR_NULL(store_client_find(&rig.client, "/100"));

    store_rig_put_range(&rig, 100, 101, MIB);
    store_rig_restart(&rig);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 100, 101, MIB), 1);
    store_rig_put_range(&rig, 200, 1200, 5000); /* collects the damaged segments */
    store_rig_restart(&rig);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 1100, 1200, 5000), 100);
    store_rig_stop(&rig);
}

TEST(test_a_failing_disk_is_bypassed_and_used_again_when_it_recovers) {
    store_rig rig;
    store_rig_start(&rig, MIB, 4 * MIB, 1);
    sim_disk *disk = rig.disks[0];
    store_rig_put_range(&rig, 0, 10, 1000);
    store_rig_restart(&rig);

    disk->fails_reads = disk->fails_writes = disk->fails_discard = true;
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 5, 1000), 0);
    store_remove(rig.client.objects, SPAN("/9"));
    CU_ASSERT_FALSE(store_client_sync(&rig.client, NULL));
    store_rig_put_range(&rig, 20, 30, 1000);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 20, 30, 1000), 10);

    disk->fails_reads = disk->fails_writes = false;
    CU_ASSERT(store_client_sync(&rig.client, NULL));
    store_rig_put_range(&rig, 30, 40, 1000);
    store_rig_restart(&rig);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 5, 10, 1000), 4);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 30, 40, 1000), 10);
    store_rig_stop(&rig);
}

TEST(test_a_removal_that_cannot_be_written_empties_the_disk_for_the_next_start) {
    store_rig rig;
    store_rig_start(&rig, MIB, 4 * MIB, 1);
    store_rig_put_range(&rig, 0, 10, 1000);
    store_rig_restart(&rig);
    rig.disks[0]->fails_writes = true;
    store_remove(rig.client.objects, SPAN("/0"));
    CU_ASSERT(store_client_sync(&rig.client, NULL));
    store_rig_close(&rig);
    rig.disks[0]->fails_writes = false;
    store_rig_open(&rig);
    CU_ASSERT_PTR_NULL(store_client_find(&rig.client, "/0"));
    store_rig_stop(&rig);
}

TEST(test_a_disk_that_fails_at_the_start_leaves_the_rest_working) {
    store_rig rig;
    for (size_t disks = 1; disks <= 2; disks++) {
        store_rig_start(&rig, MIB, 4 * MIB, disks);
        store_rig_close(&rig);
        rig.disks[0]->fails_writes = true;
        store_rig_open(&rig);
        store_rig_put_range(&rig, 0, 10, 1000);
        CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 10, 1000), 10);
        CU_ASSERT(store_client_sync(&rig.client, &SPAN("note")));
        store_rig_restart(&rig);
        CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 10, 1000), disks == 2 ? 10 : 0);
        store_rig_stop(&rig);
    }
}

TEST(test_adding_a_disk_keeps_every_object_and_one_that_was_away_starts_empty) {
    store_rig rig;
    store_rig_start(&rig, MIB, 4 * MIB, 2);
    store_rig_put_range(&rig, 0, 60, 1000);
    CU_ASSERT(store_client_sync(&rig.client, &SPAN("how far")));
    rig.options.paths.count = 3;
    store_rig_restart(&rig);
    CHECK_SPAN(store_note(rig.client.objects), "how far");
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 60, 1000), 60);
    for (char name[] = "/0"; name[1] <= '9'; name[1]++)
        store_remove(rig.client.objects, span_of(name));
    store_rig_restart(&rig);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 60, 1000), 50);

    rig.options.paths.count = 1;
    store_rig_restart(&rig);
    unsigned on_first = store_rig_count_range(&rig, 0, 60, 1000);
    CU_ASSERT(on_first > 0 && on_first < 50);
    store_clear(rig.client.objects);
    rig.options.paths.count = 3;
    store_rig_restart(&rig);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 60, 1000), 0);
    store_rig_stop(&rig);
}

TEST(test_a_name_is_found_though_its_new_home_has_another_key_with_its_tag) {
    store_rig rig;
    store_rig_start(&rig, MIB, 4 * MIB, 1);
    store_rig_put_range(&rig, 0, 30, 1000);
    rig.options.paths.count = 2;
    store_rig_restart(&rig);
    store *objects = rig.client.objects;
    volume *added = objects->disk->ios[1].vol;
    for (unsigned i = 0; i < 30; i++) {
        char name[16];
        snprintf(name, sizeof name, "/%u", i);
        store_key key = key_of_name(&objects->secret, span_of(name));
        tag_table *tags = &added->index.tags;
        volume_lock(added);
        tag_table_put(tags, tag_table_set_of(tags, &key), 0, tag_of(&key), 0);
        volume_unlock(added);
        CU_ASSERT_EQUAL(store_rig_count_range(&rig, i, i + 1, 1000), 1);
    }
    store_rig_stop(&rig);
}

TEST(test_a_slow_disk_holds_the_writer_back) {
    static const char zeros[2 * MIB];
    store_rig rig;
    store_rig_start(&rig, MIB, 8 * MIB, 1);
    rig.disks[0]->holds_writes = true;
    store_sync(rig.client.objects, &SPAN("a write to hang on"), NULL, NULL);
    while (!atomic_load(&rig.disks[0]->is_holding))
        sched_yield();

    store_writer *writer =
        store_writer_open(rig.client.objects, SPAN("/large"), sizeof zeros, &rig.client.woken);
    span rest = span_make(zeros, sizeof zeros);
    rest = span_after(rest, store_writer_write(writer, rest));
    CU_ASSERT_EQUAL(rest.size, MIB);
    rig.disks[0]->holds_writes = false;
    for (; rest.size > 0; rest = span_after(rest, store_writer_write(writer, rest)))
        store_client_wait(&rig.client);
    CU_ASSERT(store_writer_commit(writer, &(store_version){0}));
    store_rig_stop(&rig);
}

TEST(test_nobody_waits_for_ever_on_a_disk_that_hangs) {
    store_rig rig;
    store_rig_start(&rig, MIB, 8 * MIB, 1);
    store_rig_put_range(&rig, 0, 3, 600 * KIB);
    rig.options.disk_timeout_ms = 20;
    store_rig_restart(&rig);
    const store_entry *found;
    while ((found = store_client_find(&rig.client, "/0")) == NULL)
        sched_yield(); /* on a busy machine even a working disk may take that long */

    rig.disks[0]->holds_reads = rig.disks[0]->holds_writes = true;
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 3, 600 * KIB), 0);
    store_entry_release(found);

    store_sync(rig.client.objects, &SPAN("a write to hang on"), NULL, NULL);
    while (!atomic_load(&rig.disks[0]->is_holding))
        sched_yield();
    CU_ASSERT_FALSE(store_client_put(&rig.client, "/large", (sample_body){9, 3 * MIB}));
    store_rig_put_range(&rig, 10, 20, 1000);

    rig.disks[0]->holds_reads = rig.disks[0]->holds_writes = false;
    rig.options.disk_timeout_ms = 10000;
    store_rig_restart(&rig);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 3, 600 * KIB), 3);
    store_rig_stop(&rig);
}
