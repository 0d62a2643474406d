/* Finding and changing vectors. Each test runs in memory alone and again on two disks, where it
 * restarts before it looks. */
#include "tests/unit/proxy/store/rig.h"
#include "tests/unit/unit.h"

static void on_both_kinds(void (*scenario)(store_rig *)) {
    for (size_t disks = 0; disks <= 2; disks += 2) {
        store_rig rig;
        store_rig_start(&rig, 8 * MIB, 8 * MIB, disks);
        scenario(&rig);
        store_rig_stop(&rig);
    }
}

static void restart_if_on_disk(store_rig *rig) {
    if (rig->options.paths.count > 0)
        store_rig_restart(rig);
}

static bool differs_in_first_byte(const store_alternate *old, void *metadata) {
    return old->metadata.data[0] != *(const char *)metadata;
}

/* The first byte of `metadata` names the variant, and seeds its body. */
static void put_variant(store_rig *rig, const char *metadata) {
    const store_entry *held = store_client_find(&rig->client, "/varied");
    store_writer *writer = store_writer_open(rig->client.objects, SPAN("/varied"),
                                             STORE_SIZE_UNKNOWN, &rig->client.woken);
    store_client_write(&rig->client, writer, (sample_body){(uint8_t)metadata[0], 100}, 0);
    store_version version = {span_of(metadata), 1, differs_in_first_byte, (void *)metadata};
    CU_ASSERT(store_writer_commit(writer, &version));
    if (held)
        store_entry_release(held);
}

static const store_entry *find_variants(store_rig *rig, size_t count) {
    restart_if_on_disk(rig);
    const store_entry *found = store_client_find(&rig->client, "/varied");
    REQUIRE(found && found->count == count);
    return found;
}

static void bodies_of_every_size(store_rig *rig) {
    static const uint64_t sizes[] = {
        0, 1, 32, 250 * KIB, 256 * KIB - 1, 256 * KIB, 256 * KIB + 1, 512 * KIB};
    for (unsigned i = 0; i < COUNT_OF(sizes); i++)
        store_rig_put_range(rig, i, i + 1, sizes[i]);
    restart_if_on_disk(rig);
    for (unsigned i = 0; i < COUNT_OF(sizes); i++)
        CU_ASSERT_EQUAL(store_rig_count_range(rig, i, i + 1, sizes[i]), 1);
    CU_ASSERT_PTR_NULL(store_client_find(&rig->client, "/other"));
}

TEST(test_bodies_of_every_size_come_back) {
    on_both_kinds(bodies_of_every_size);
}

static void variants(store_rig *rig) {
    put_variant(rig, "a1");
    put_variant(rig, "b1");
    restart_if_on_disk(rig);
    put_variant(rig, "a2");

    const store_entry *found = find_variants(rig, 2);
    CHECK_SPAN(found->alternates[0].metadata, "a2");
    CHECK_SPAN(found->alternates[1].metadata, "b1");
    store_prune(rig->client.objects, found, differs_in_first_byte, "a");
    store_entry_release(found);

    store_entry_release(find_variants(rig, 1));
    CU_ASSERT(store_client_has(&rig->client, "/varied", (sample_body){'b', 100}));
    CU_ASSERT_EQUAL(store_rig_totals(rig).stored_bytes, 100);
}

TEST(test_a_new_alternate_replaces_only_its_variant) {
    on_both_kinds(variants);
}

static void too_many_variants(store_rig *rig) {
    for (char variant[2] = "0"; variant[0] < '0' + STORE_ALTERNATES_MOST + 3; variant[0]++)
        put_variant(rig, variant);
    const store_entry *found = find_variants(rig, STORE_ALTERNATES_MOST);
    CHECK_SPAN(found->alternates[STORE_ALTERNATES_MOST - 1].metadata, "3");
    store_entry_release(found);
    CU_ASSERT_EQUAL(store_rig_totals(rig).objects, STORE_ALTERNATES_MOST);
}

TEST(test_the_oldest_of_too_many_alternates_goes) {
    on_both_kinds(too_many_variants);
}

static void refreshing(store_rig *rig) {
    put_variant(rig, "a1");
    const store_entry *first = find_variants(rig, 1);
    CU_ASSERT(store_refresh(rig->client.objects, first, first->alternates, SPAN("a, refreshed")));
    CHECK_SPAN(first->alternates[0].metadata, "a1");
    store_entry_release(first);

    const store_entry *second = find_variants(rig, 1);
    CHECK_SPAN(second->alternates[0].metadata, "a, refreshed");
    CU_ASSERT(store_client_has(&rig->client, "/varied", (sample_body){'a', 100}));

    store_remove(rig->client.objects, SPAN("/varied"));
    CU_ASSERT_FALSE(store_refresh(rig->client.objects, second, second->alternates, SPAN("late")));
    put_variant(rig, "a3");
    CU_ASSERT_FALSE(store_refresh(rig->client.objects, second, second->alternates, SPAN("late")));
    store_entry_release(second);
}

TEST(test_a_refresh_keeps_the_body_and_never_revives_it) {
    on_both_kinds(refreshing);
}

static void equal_bodies(store_rig *rig) {
    sample_body large = {1, 600 * KIB}, small = {2, 900};
    for (char name[3] = "La"; name[1] <= 'j'; name[1]++) {
        CU_ASSERT(store_client_put(&rig->client, name, large));
        CU_ASSERT(store_client_put(&rig->client, name + 1, small));
        store_rig_totals(rig);
    }
    restart_if_on_disk(rig);
    CU_ASSERT_EQUAL(store_rig_totals(rig).objects, 20);
    CU_ASSERT_EQUAL(store_rig_totals(rig).stored_bytes, large.size + small.size);
    CU_ASSERT(rig->disks[0]->segment_bytes_written + rig->disks[1]->segment_bytes_written < MIB);

    for (char name[3] = "La"; name[1] <= 'j'; name[1]++) {
        CU_ASSERT(store_client_has(&rig->client, name, large));
        store_remove(rig->client.objects, span_of(name));
    }
    CU_ASSERT_EQUAL(store_rig_totals(rig).stored_bytes, small.size);
}

TEST(test_equal_bodies_are_kept_once_and_go_with_their_last_name) {
    on_both_kinds(equal_bodies);
}

static void removing(store_rig *rig) {
    store_rig_put_range(rig, 0, 20, 1000);
    restart_if_on_disk(rig);
    store_remove(rig->client.objects, SPAN("/7"));
    CU_ASSERT_PTR_NULL(store_client_find(&rig->client, "/7"));
    restart_if_on_disk(rig);
    CU_ASSERT_EQUAL(store_rig_count_range(rig, 0, 20, 1000), 19);

    const store_entry *held = store_client_find(&rig->client, "/3");
    store_clear(rig->client.objects);
    CU_ASSERT_EQUAL(store_rig_count_range(rig, 0, 20, 1000), 0);
    CU_ASSERT_FALSE(store_refresh(rig->client.objects, held, held->alternates, SPAN("late")));
    store_entry_release(held);

    store_rig_put_range(rig, 0, 2, 1000);
    store_rig_sweep(rig, NULL);
    restart_if_on_disk(rig);
    CU_ASSERT_EQUAL(store_rig_count_range(rig, 0, 20, 1000), 2);
    CU_ASSERT_EQUAL(store_rig_totals(rig).stored_bytes, 2000);
}

TEST(test_what_was_removed_or_cleared_stays_so) {
    on_both_kinds(removing);
}

TEST(test_a_clear_leaves_the_freeing_to_a_sweep) {
    store_rig rig;
    store_rig_start(&rig, MIB, 0, 0);
    store_rig_put_range(&rig, 0, 100, 1000);
    store_clear(rig.client.objects);
    CU_ASSERT_EQUAL(store_rig_totals(&rig).objects, 100);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 100, 1000), 0);
    store_rig_sweep(&rig, NULL);
    CU_ASSERT_EQUAL(store_rig_totals(&rig).objects, 0);
    store_rig_stop(&rig);
}

static bool is_neither_seven_nor_b(span name, span metadata, void *unused) {
    (void)unused;
    return !span_ends_with(name, SPAN("7")) && !span_equal(metadata, SPAN("b1"));
}

static void sweeping(store_rig *rig) {
    store_rig_put_range(rig, 0, 100, 1000);
    put_variant(rig, "a1");
    put_variant(rig, "b1");
    restart_if_on_disk(rig);
    store_rig_sweep(rig, is_neither_seven_nor_b);
    CU_ASSERT_EQUAL(store_rig_totals(rig).objects, 91);
    CU_ASSERT_EQUAL(store_rig_totals(rig).stored_bytes, 90 * 1000 + 100);

    store_entry_release(find_variants(rig, 1));
    CU_ASSERT(store_client_has(&rig->client, "/varied", (sample_body){'a', 100}));
    CU_ASSERT_EQUAL(store_rig_count_range(rig, 0, 100, 1000), 90);
    CU_ASSERT_PTR_NULL(store_client_find(&rig->client, "/17"));
}

TEST(test_a_sweep_drops_what_its_sieve_refuses_and_no_more) {
    on_both_kinds(sweeping);
}

TEST(test_memory_keeps_to_its_budget_and_a_scan_spares_the_popular) {
    store_rig rig;
    store_rig_start(&rig, MIB, 0, 0);
    store_rig_put_range(&rig, 0, 40, 10 * KIB);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 40, 10 * KIB), 40);
    store_rig_put_range(&rig, 100, 600, 10 * KIB);
    CU_ASSERT_EQUAL(store_rig_count_range(&rig, 0, 40, 10 * KIB), 40);
    CU_ASSERT(store_rig_totals(&rig).stored_bytes <= MIB);
    CU_ASSERT(store_rig_totals(&rig).stored_bytes > 800 * KIB);
    store_rig_stop(&rig);
}

TEST(test_a_removal_overtakes_a_look_up_that_is_reading_the_disk) {
    store_rig rig;
    store_rig_start(&rig, MIB, 4 * MIB, 1);
    store_rig_put_range(&rig, 0, 1, 100);
    store_rig_restart(&rig);

    store *objects = rig.client.objects;
    store_lookup kept = {0}, cancelled = {0};
    const store_entry *found;
    rig.disks[0]->holds_reads = true;
    CU_ASSERT_EQUAL(store_find(objects, SPAN("/0"), &kept, &rig.client.woken, &found), STORE_WAIT);
    CU_ASSERT_EQUAL(store_find(objects, SPAN("/0"), &cancelled, &rig.client.woken, &found),
                    STORE_WAIT);
    store_lookup_cancel(&cancelled);
    store_remove(objects, SPAN("/0"));
    CU_ASSERT_PTR_NULL(store_client_find(&rig.client, "/0"));

    rig.disks[0]->holds_reads = false;
    store_client_wait(&rig.client);
    CU_ASSERT_EQUAL(store_find(objects, SPAN("/0"), &kept, &rig.client.woken, &found),
                    STORE_MISSING);
    store_rig_stop(&rig);
}
