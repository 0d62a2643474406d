/* A change of `size` or `average_object`, and a start that does not wait for the directory. */
#include "proxy/store/limits.h"
#include "proxy/store/shape.h"
#include "tests/unit/proxy/store/rig.h"
#include "tests/unit/unit.h"

static void restart_with(store_rig *rig, uint64_t size_bytes, uint64_t average_object_bytes) {
    rig->options.size_bytes = size_bytes;
    rig->options.average_object_bytes = average_object_bytes;
    store_rig_restart(rig);
}

static uint64_t disk_bytes(sim_disk *disk) {
    uint64_t sum = 0;
    for (device_file file = 0; file < DEVICE_FILES; file++)
        sum += sim_disk_bytes(disk, file).size;
    return sum;
}

static volume_sizing random_sizing(random_sequence *random) {
    uint64_t most = STORE_DISK_BYTES_MOST >> random_below(random, 18);
    return (volume_sizing){MAX(random_below(random, most), 16 * MIB),
                           UINT64_C(256) << random_below(random, 13)};
}

TEST(test_any_chain_of_resizes_gives_shapes_that_fit_and_then_stay) {
    random_sequence random = {5};
    for (int chain = 0; chain < 200; chain++) {
        volume_sizing sizing = random_sizing(&random);
        volume_shape shape = volume_shape_for(sizing);
        for (int i = 0; i < 5; i++) {
            volume_shape old = shape;
            REQUIRE(volume_shape_resize(&shape, sizing) && memcmp(&shape, &old, sizeof old) == 0);
            sizing = random_sizing(&random);
            if (!volume_shape_resize(&shape, sizing)) {
                CU_ASSERT(sizing.size_bytes < 18 * MIB);
                break;
            }
            CU_ASSERT(volume_shape_is_valid(&shape));
            CU_ASSERT(shape_group_count(&old) % shape_group_count(&shape) == 0);
            CU_ASSERT(shape_total_bytes(&shape) <= sizing.size_bytes);
            CU_ASSERT(shape_total_bytes(&shape) + shape.segment_size > sizing.size_bytes);
        }
    }
}

TEST(test_a_small_rise_in_size_gives_no_segment_to_the_directory) {
    volume_sizing sizing = {GIB, 4 * KIB};
    for (volume_shape shape = volume_shape_for(sizing); sizing.size_bytes < GIB * 7 / 5;) {
        uint64_t before = shape.segment_count;
        sizing.size_bytes += 2 * MIB;
        CU_ASSERT(volume_shape_resize(&shape, sizing) && shape.segment_count > before);
    }
}

TEST(test_a_store_that_grows_keeps_everything_and_uses_the_new_room) {
    store_rig rig;
    store_rig_start(&rig, MIB, 4 * MIB, 2);
    store_rig_put_range(&rig, 0, 300, 2000);
    store_rig_put_range(&rig, 300, 301, 700 * KIB);
    CU_ASSERT(store_client_sync(&rig.client, &SPAN("a note")));
    static const uint64_t sizes[] = {5 * MIB, 24 * MIB, 32 * MIB};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        rig.disks[0]->segment_reads = 0;
        restart_with(&rig, sizes[i], 4 * KIB);
        CU_ASSERT_EQUAL(rig.disks[0]->segment_reads, 0);
        CU_ASSERT(disk_bytes(rig.disks[0]) > sizes[i] - MIB);
        CHECK_SPAN(store_note(rig.client.objects), "a note");
        CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 300, 2000), 300);
    }

    /* More bytes and more slots than it had room for, and beside it a disk of another shape. */
    rig.options.paths.count = 3;
    store_rig_restart(&rig);
    store_rig_put_range(&rig, 1000, 7000, 2000);
    store_remove(rig.client.objects, SPAN("/0"));
    store_rig_restart(&rig);
    store_rig_sweep(&rig, NULL);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 300, 2000), 299);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 300, 301, 700 * KIB), 1);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 1000, 7000, 2000), 6000);
    store_rig_stop(&rig);
}

TEST(test_a_store_that_shrinks_keeps_what_lies_in_the_rest_and_goes_on) {
    store_rig rig;
    store_rig_start(&rig, MIB, 48 * MIB, 1);
    store_rig_put_range(&rig, 0, 200, 100 * KIB);
    restart_with(&rig, 32 * MIB, 4 * KIB);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 200, 100 * KIB), 200);
    restart_with(&rig, 16 * MIB, 4 * KIB);
    CU_ASSERT(disk_bytes(rig.disks[0]) <= 16 * MIB);
    size_t segments = sim_disk_bytes(rig.disks[0], DEVICE_SEGMENTS).size / (1028 * KIB);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 200, 100 * KIB), 10 * segments);

    /* The pool is full of objects that have been read. Each new one is read too, before the
     * collector can come round to it, since it keeps nothing unread. */
    for (unsigned first = 200; first < 240; first += 5) {
        store_rig_put_range(&rig, first, first + 5, 100 * KIB);
        store_rig_restart(&rig);
        CU_ASSERT_EQUAL(store_rig_count_range(&rig, first, first + 5, 100 * KIB), 5);
    }

    restart_with(&rig, 8 * MIB, 4 * KIB); /* under twelve of its segments */
    CU_ASSERT(disk_bytes(rig.disks[0]) <= 8 * MIB);
    CU_ASSERT_EQUAL(store_rig_totals(&rig).objects, 0);
    store_rig_stop(&rig);
}

TEST(test_a_store_with_no_room_to_grow_stays_as_it_is) {
    store_rig rig;
    store_rig_start(&rig, MIB, 4 * MIB, 1);
    store_rig_put_range(&rig, 0, 50, 1000);
    rig.disks[0]->is_full = true;
    restart_with(&rig, 32 * MIB, 4 * KIB);
    store_rig_put_range(&rig, 50, 100, 1000);
    CU_ASSERT(disk_bytes(rig.disks[0]) <= 4 * MIB);
    rig.disks[0]->is_full = false;
    store_rig_restart(&rig);
    CU_ASSERT(disk_bytes(rig.disks[0]) > 31 * MIB);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 100, 1000), 100);
    store_rig_stop(&rig);
}

TEST(test_a_store_that_shrinks_on_a_full_disk_keeps_what_lies_in_the_rest) {
    store_rig rig;
    store_rig_start(&rig, MIB, 48 * MIB, 1);
    store_rig_put_range(&rig, 0, 50, 1000);
    rig.disks[0]->is_full = true;
    restart_with(&rig, 32 * MIB, 4 * KIB);
    CU_ASSERT(disk_bytes(rig.disks[0]) <= 32 * MIB);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 50, 1000), 50);
    store_rig_stop(&rig);
}

/* Half of its directory is read after the start, and slowly. */
static void start_large(store_rig *rig) {
    store_rig_start(rig, MIB, 4 * MIB, 1);
    store_rig_put_range(rig, 0, 60, 1000);
    rig->disks[0]->slow_directory_from = SETS_OFFSET + 32 * MIB;
    restart_with(rig, 512 * MIB, 256);
}

TEST(test_changes_that_come_while_the_directory_is_read_all_hold) {
    store_rig rig;
    start_large(&rig);
    store_rig_put_range(&rig, 100, 120, 1000);
    store_rig_put_range(&rig, 20, 40, 500);
    for (char name[] = "/0"; name[1] <= '9'; name[1]++)
        store_remove(rig.client.objects, span_of(name));
    store_remove(rig.client.objects, SPAN("/100")); /* overtakes its postponed write */
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 20, 1000), 10);
    store_rig_restart(&rig);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 20, 1000), 10);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 20, 40, 500), 20);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 40, 60, 1000), 20);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 100, 120, 1000), 19);

    store_clear(rig.client.objects);
    store_rig_restart(&rig);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 40, 120, 1000), 0);
    store_rig_stop(&rig);
}

TEST(test_a_directory_that_cannot_be_read_brings_back_nothing_removed) {
    store_rig rig;
    start_large(&rig);
    rig.disks[0]->fails_reads = true;
    for (char name[] = "/0"; name[1] <= '9'; name[1]++)
        store_remove(rig.client.objects, span_of(name));
    CU_ASSERT(store_client_sync(&rig.client, NULL));
    rig.disks[0]->fails_reads = false;
    store_rig_restart(&rig);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 10, 1000), 0);
    store_rig_stop(&rig);
}
