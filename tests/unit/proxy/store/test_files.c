/* The store on real files, and its options. */
#include "base/config/config.h"
#include "base/system/file.h"
#include "tests/unit/proxy/store/client.h"
#include "tests/unit/unit.h"

#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>
#include <zlib.h>

static const char *const file_names[] = {"tlsfarm.pool", "tlsfarm.directory"};

typedef struct file_path {
    char text[512];
} file_path;

static file_path path_in(const char *folder, const char *name, const char *ending) {
    file_path path;
    snprintf(path.text, sizeof path.text, "%s/%s%s", folder, name, ending);
    return path;
}

static void open_in(store_client *client, const char *folder) {
    fault why;
    store_options options = store_client_options(MIB, 4 * MIB, &folder, 1);
    store_client_start(client, store_open(&options, &why));
}

static void close_store(store_client *client) {
    store_close(client->objects);
    store_client_stop(client);
}

TEST(test_a_folder_can_be_open_only_once) {
    const char *folders[] = {unit_scratch_path("free"), unit_scratch_path("taken")};
    store_client client;
    open_in(&client, folders[1]);
    fault why;
    store_options options = store_client_options(MIB, 4 * MIB, folders, 2);
    CU_ASSERT_PTR_NULL(store_open(&options, &why));
    CHECK_CONTAINS(why.text, "taken is in use by another process");
    close_store(&client);

    open_in(&client, folders[0]);
    close_store(&client);
}

TEST(test_files_cut_short_under_a_running_store_cost_only_misses) {
    const char *folder = unit_scratch_path("cut");
    store_client client;
    open_in(&client, folder);
    CU_ASSERT(store_client_put(&client, "/before", (sample_body){1, 5000}));
    close_store(&client);

    open_in(&client, folder);
    for (size_t i = 0; i < COUNT_OF(file_names); i++)
        REQUIRE(truncate(path_in(folder, file_names[i], "").text, 0) == 0);
    CU_ASSERT_PTR_NULL(store_client_find(&client, "/before"));
    CU_ASSERT(store_client_put(&client, "/after", (sample_body){2, 600 * KIB}));
    CU_ASSERT(store_client_sync(&client, NULL));
    CU_ASSERT(store_client_has(&client, "/after", (sample_body){2, 600 * KIB}));
    close_store(&client);
}

static void unpack_fixture(const char *folder, const char *name) {
    gzFile packed = gzopen(path_in("tests/unit/proxy/store/version_1", name, ".gz").text, "rb");
    int fd = open(path_in(folder, name, "").text, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    REQUIRE(packed && fd >= 0);
    char piece[64 * KIB];
    for (int size; (size = gzread(packed, piece, sizeof piece)) > 0;)
        REQUIRE(file_write_all(fd, span_make(piece, (size_t)size)));
    gzclose(packed);
    close(fd);
}

/* The fixture is a 4 MiB store with the note "a note" and two names. "/small" is the sample of seed
 * 1 and 100 bytes; "/large" is 300 KiB of zeros, with the metadata "large". */
TEST(test_a_version_1_store_opens) {
    static const char zeros[300 * KIB];
    const char *folder = unit_scratch_path("version-1");
    fault why;
    REQUIRE(file_make_folder(folder, &why));
    for (size_t i = 0; i < COUNT_OF(file_names); i++)
        unpack_fixture(folder, file_names[i]);

    store_client client;
    open_in(&client, folder);
    CHECK_SPAN(store_note(client.objects), "a note");
    CU_ASSERT(store_client_has(&client, "/small", (sample_body){1, 100}));
    const store_entry *large = store_client_find(&client, "/large");
    REQUIRE(large);
    CHECK_SPAN(large->alternates[0].metadata, "large");
    store_entry_release(large);

    /* The same body under a new name adds nothing only if its keys are worked out as they were. */
    store_writer *writer =
        store_writer_open(client.objects, SPAN("/again"), sizeof zeros, &client.woken);
    CU_ASSERT_EQUAL(store_writer_write(writer, span_make(zeros, sizeof zeros)), sizeof zeros);
    CU_ASSERT(store_writer_commit(writer, &(store_version){0}));
    CU_ASSERT(store_client_sync(&client, NULL));
    CU_ASSERT_EQUAL(store_measure(client.objects).objects, 3);
    CU_ASSERT_EQUAL(store_measure(client.objects).stored_bytes, sizeof zeros + 100);
    close_store(&client);
}

static config *load(const char *text, store_options *options) {
    config *file = config_from_text("test.yaml", span_of(text));
    config_load(file, "cache", &store_option_table, options);
    return file;
}

static void check_refused(const char *text, const char *cause) {
    store_options options;
    config *file = load(text, &options);
    CHECK_CONTAINS(config_faults(file), cause);
    config_close(file);
}

TEST(test_options_that_cannot_work_are_refused_with_their_cause) {
    check_refused("cache: {size: 1GiB}", "there is no `path`");
    check_refused("cache: {path: /dev/null/objects}", "/dev/null is not a folder");
    check_refused("cache: {path: [/tmp/a, /tmp/a]}", "listed twice");
    check_refused("cache: {traffic_weight: 1.5}", "traffic_weight");
}

TEST(test_checking_options_makes_no_folder_and_names_what_a_reload_changes) {
    char text[600];
    const char *folder = unit_scratch_path("unmade/objects");
    snprintf(text, sizeof text, "cache: {path: %s}", folder);
    store_options on_disk, again, off;
    config *files[] = {load(text, &on_disk), load(text, &again), load("cache: false", &off)};
    CU_ASSERT(access(folder, F_OK) != 0);
    CU_ASSERT_PTR_NULL(store_options_difference(&on_disk, &again));
    CU_ASSERT_STRING_EQUAL(store_options_difference(&on_disk, &off), "enabled");
    again.paths.count = 0;
    CU_ASSERT_STRING_EQUAL(store_options_difference(&on_disk, &again), "path");
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        CU_ASSERT(config_ok(files[i]));
        config_close(files[i]);
    }
}
