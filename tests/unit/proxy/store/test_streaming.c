/* Writers, and the readers that follow them. */
#include "base/system/thread.h"
#include "proxy/store/state.h"
#include "tests/unit/proxy/store/rig.h"
#include "tests/unit/unit.h"

#include <stdio.h>

typedef struct fill {
    store_rig rig;
    store_writer *writer;
    store_object *object;
    store_reader reader;
} fill;

static const store_version plain_version = {.metadata = SPAN_INIT("head")};

static void fill_start(fill *it, uint64_t memory_bytes, size_t disks, uint64_t declared_size) {
    store_client *client = &it->rig.client;
    store_rig_start(&it->rig, memory_bytes, 8 * MIB, disks);
    it->writer = store_writer_open(client->objects, SPAN("/fill"), declared_size, &client->woken);
    REQUIRE(it->writer);
    it->object = store_writer_object(it->writer);
    store_object_hold(it->object);
    REQUIRE(store_reader_open(&it->reader, it->object, client->loop, 0, STORE_SIZE_UNKNOWN));
}

static void fill_stop(fill *it) {
    store_reader_close(&it->reader);
    store_object_release(it->object);
    store_rig_stop(&it->rig);
}

/* Writes up to the body's end while the reader keeps up. Returns the most memory that it took. */
static uint64_t write_and_follow(fill *it, sample_body sample, uint64_t from) {
    uint64_t most_bytes = 0;
    for (; from < sample.size; from += 100 * KIB) {
        store_client_write(&it->rig.client, it->writer,
                           (sample_body){sample.seed, MIN(from + 100 * KIB, sample.size)}, from);
        while (store_client_drain(&it->rig.client, &it->reader, sample, false) == PULL_WAIT &&
               it->reader.offset < from)
            store_client_wait(&it->rig.client);
        most_bytes = MAX(most_bytes, it->rig.client.objects->memory.used_bytes);
    }
    return most_bytes;
}

static void check_reads_whole(fill *it, sample_body sample) {
    CU_ASSERT_EQUAL(store_client_drain(&it->rig.client, &it->reader, sample, true), PULL_END);
    CU_ASSERT_EQUAL(it->reader.offset, sample.size);
}

TEST(test_the_last_byte_waits_until_the_object_is_findable) {
    fill it;
    sample_body sample = {1, 1000};
    fill_start(&it, MIB, 0, sample.size);
    store_client_write(&it.rig.client, it.writer, sample, 0);
    CU_ASSERT_EQUAL(store_client_drain(&it.rig.client, &it.reader, sample, false), PULL_WAIT);
    CU_ASSERT_EQUAL(it.reader.offset, 999);
    CU_ASSERT_PTR_NULL(store_client_find(&it.rig.client, "/fill"));

    CU_ASSERT(store_writer_commit(it.writer, &plain_version));
    CU_ASSERT(store_client_has(&it.rig.client, "/fill", sample));
    check_reads_whole(&it, sample);
    fill_stop(&it);
}

TEST(test_an_aborted_body_fails_its_readers_and_leaves_nothing) {
    fill it;
    sample_body sample = {1, 900 * KIB};
    fill_start(&it, MIB, 1, STORE_SIZE_UNKNOWN);
    store_client_write(&it.rig.client, it.writer, sample, 0);
    store_writer_abort(it.writer);
    CU_ASSERT_EQUAL(store_client_drain(&it.rig.client, &it.reader, sample, true), PULL_FAILED);
    CU_ASSERT_EQUAL(it.reader.offset, sample.size);
    CU_ASSERT_FALSE(it.reader.lost);
    CU_ASSERT_PTR_NULL(store_client_find(&it.rig.client, "/fill"));

    store_reader_close(&it.reader);
    store_rig_totals(&it.rig);
    buffer metrics = {0};
    store_write_metrics(it.rig.client.objects, &metrics);
    CHECK_CONTAINS(buffer_text(&metrics), "tlsfarm_store_disk_used_bytes 0\n");
    buffer_free(&metrics);
    fill_stop(&it);
}

TEST(test_a_writer_that_gives_up_unread_cuts_nobody_short) {
    fill it;
    fill_start(&it, MIB, 0, 1000);
    store_client_write(&it.rig.client, it.writer, (sample_body){1, 500}, 0);
    REQUIRE(!store_writer_abort_if_unread(it.writer));
    store_reader_close(&it.reader);
    REQUIRE(store_writer_abort_if_unread(it.writer));
    CU_ASSERT_FALSE(store_reader_open(&it.reader, it.object, it.rig.client.loop, 0, 1000));
    fill_stop(&it);
}

TEST(test_a_body_short_of_its_declared_size_is_not_kept) {
    fill it;
    fill_start(&it, MIB, 0, 1000);
    store_client_write(&it.rig.client, it.writer, (sample_body){1, 500}, 0);
    CU_ASSERT_FALSE(store_writer_commit(it.writer, &plain_version));
    CU_ASSERT_EQUAL(store_client_drain(&it.rig.client, &it.reader, (sample_body){1, 500}, true),
                    PULL_FAILED);
    fill_stop(&it);
}

TEST(test_a_reader_that_never_reads_holds_up_nothing) {
    fill it;
    sample_body sample = {1, 3 * MIB + 5};
    fill_start(&it, MIB, 1, STORE_SIZE_UNKNOWN);
    store_client_write(&it.rig.client, it.writer, sample, 0);
    CU_ASSERT(store_writer_commit(it.writer, &plain_version));
    CU_ASSERT(store_client_has(&it.rig.client, "/fill", sample));
    CU_ASSERT(it.rig.client.objects->memory.used_bytes < 64 * KIB);

    /* Nor does it lose its body to a removal, or to a disk that is overwritten. */
    store_remove(it.rig.client.objects, SPAN("/fill"));
    store_rig_put_range(&it.rig, 0, 100, 100 * KIB);
    check_reads_whole(&it, sample);
    fill_stop(&it);
}

TEST(test_a_body_that_proves_too_large_passes_through_whole) {
    for (size_t disks = 0; disks < 2; disks++) {
        fill it;
        sample_body sample = {1, 9 * MIB};
        fill_start(&it, MIB, disks, STORE_SIZE_UNKNOWN);
        CU_ASSERT_PTR_NULL(store_writer_open(it.rig.client.objects, SPAN("/known"), sample.size,
                                             &it.rig.client.woken));
        CU_ASSERT(write_and_follow(&it, sample, 0) <= MIB);

        store_reader late;
        CU_ASSERT_FALSE(store_reader_open(&late, it.object, it.rig.client.loop, 0, 1));
        CU_ASSERT_FALSE(store_writer_is_unwanted(it.writer));
        CU_ASSERT_FALSE(store_writer_commit(it.writer, &plain_version));
        check_reads_whole(&it, sample);
        CU_ASSERT_PTR_NULL(store_client_find(&it.rig.client, "/fill"));
        fill_stop(&it);
    }
}

TEST(test_a_passing_body_waits_for_its_slowest_reader) {
    static const char zeros[2 * MIB];
    fill it;
    fill_start(&it, 256 * KIB, 0, STORE_SIZE_UNKNOWN);
    CU_ASSERT_EQUAL(store_writer_write(it.writer, span_make(zeros, sizeof zeros)), MIB);
    store_reader_close(&it.reader);
    store_client_wait(&it.rig.client);
    CU_ASSERT(store_writer_is_unwanted(it.writer));
    store_writer_abort(it.writer);
    fill_stop(&it);
}

TEST(test_followers_get_a_whole_body_when_the_disk_fails_midway) {
    fill it;
    sample_body sample = {1, 4 * MIB};
    fill_start(&it, MIB, 1, sample.size);
    store_client_write(&it.rig.client, it.writer, (sample_body){1, MIB}, 0);
    it.rig.disks[0]->fails_writes = true;
    write_and_follow(&it, sample, MIB);
    CU_ASSERT_FALSE(store_writer_commit(it.writer, &plain_version));
    check_reads_whole(&it, sample);
    fill_stop(&it);
}

TEST(test_any_range_of_a_body_can_be_read) {
    store_rig rig;
    sample_body sample = {0, MIB + 77};
    store_rig_start(&rig, MIB, 8 * MIB, 1);
    store_rig_put_range(&rig, 0, 1, sample.size);
    store_rig_restart(&rig);

    const store_entry *found = store_client_find(&rig.client, "/0");
    REQUIRE(found);
    random_sequence random = {5};
    for (int i = 0; i < 30; i++) {
        uint64_t offset = random_below(&random, sample.size), size = random_below(&random, MIB / 2);
        store_reader reader;
        REQUIRE(
            store_reader_open(&reader, found->alternates[0].object, rig.client.loop, offset, size));
        CU_ASSERT_EQUAL(store_client_drain(&rig.client, &reader, sample, true), PULL_END);
        CU_ASSERT_EQUAL(reader.offset, MIN(offset + size, sample.size));
        store_reader_close(&reader);
    }
    store_entry_release(found);
    store_rig_stop(&rig);
}

typedef struct user {
    store *objects;
    uint64_t seed;
    unsigned hits;
} user;

static void *use_at_random(void *argument) {
    user *self = argument;
    store_client client;
    store_client_start(&client, self->objects);
    random_sequence random = {self->seed};
    for (int i = 0; i < 400; i++) {
        uint64_t number = random_below(&random, 60);
        sample_body sample = {number % 40, number % 8 == 0 ? 600 * KIB : number % 40 * 3000};
        char name[24];
        snprintf(name, sizeof name, "/%u", (unsigned)number);
        if (random_chance(&random, 0.003))
            store_clear(self->objects);
        else if (random_chance(&random, 0.1))
            store_remove(self->objects, span_of(name));
        else if (store_client_has(&client, name, sample))
            self->hits++;
        else
            store_client_put(&client, name, sample);
    }
    store_client_stop(&client);
    return NULL;
}

TEST(test_threads_that_share_a_store_get_right_bytes_and_leak_no_memory) {
    store_rig rig;
    store_rig_start(&rig, MIB, 4 * MIB, 2);
    user users[4];
    pthread_t threads[COUNT_OF(users)];
    for (size_t i = 0; i < COUNT_OF(users); i++) {
        users[i] = (user){rig.client.objects, i, 0};
        threads[i] = thread_start("user", use_at_random, &users[i]);
    }
    for (size_t i = 0; i < COUNT_OF(users); i++) {
        pthread_join(threads[i], NULL);
        CU_ASSERT(users[i].hits > 0);
    }
    CU_ASSERT(store_rig_totals(&rig).stored_bytes > 0);
    store_clear(rig.client.objects);
    store_rig_sweep(&rig, NULL);
    CU_ASSERT_EQUAL(store_rig_totals(&rig).stored_bytes, 0);
    store_rig_stop(&rig); /* which asserts that every charge was refunded */
}
