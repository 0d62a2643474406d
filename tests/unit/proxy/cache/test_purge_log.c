#include "proxy/cache/purge_log.h"

#include "base/core/random.h"
#include "tests/unit/unit.h"

#include <stdio.h>

#define HOST SPAN("a.test")

static purge_verdict judge(const purge_log *log, purge_stamp stamp, const char *target,
                           const char *tags) {
    return purge_log_judge(log, stamp, HOST, span_of(target), span_of(tags));
}

static purge_log *restart(purge_log *log) {
    buffer saved = {0};
    purge_log_save(log, &saved);
    purge_log_destroy(log);
    log = purge_log_load(buffer_span(&saved));
    buffer_free(&saved);
    REQUIRE(log);
    return log;
}

TEST(test_purge_catches_what_it_names_and_was_fetched_before) {
    purge_log *log = purge_log_create(1);
    purge_stamp before = purge_log_now(log);
    purge_log_add_url(log, HOST, SPAN("/caf\xc3\xa9"));
    purge_log_add_prefix(log, HOST, SPAN("/img/"));
    purge_log_add_prefix(log, HOST, SPAN("/cut%2"));
    purge_log_add_tags(log, SPAN("news"));
    purge_stamp after = purge_log_now(log);
    log = restart(log);

    CU_ASSERT_EQUAL(judge(log, before, "/caf%C3%a9", ""), PURGE_MATCHED);
    CU_ASSERT_EQUAL(judge(log, before, "/caf%C3%a9?x", ""), PURGE_CLEAR);
    CU_ASSERT_EQUAL(judge(log, before, "/img/a%", ""), PURGE_MATCHED);
    CU_ASSERT_EQUAL(judge(log, before, "/img", ""), PURGE_CLEAR);
    CU_ASSERT_EQUAL(judge(log, before, "/cut%20x", ""), PURGE_MATCHED);
    CU_ASSERT_EQUAL(judge(log, before, "/", "a, news\tb"), PURGE_MATCHED);
    CU_ASSERT_EQUAL(judge(log, before, "/", "newsroom"), PURGE_CLEAR);
    CU_ASSERT_EQUAL(purge_log_judge(log, before, SPAN("b.test"), SPAN("/img/a"), SPAN("")),
                    PURGE_CLEAR);
    CU_ASSERT_EQUAL(judge(log, after, "/img/a", "news"), PURGE_CLEAR);

    purge_log_doubt_all(log);
    CU_ASSERT_EQUAL(judge(log, after, "/", ""), PURGE_DOUBTED);
    purge_log_add_all(log);
    CU_ASSERT_EQUAL(judge(log, after, "/", ""), PURGE_MATCHED);
    CU_ASSERT_EQUAL(judge(log, purge_log_now(log), "/", ""), PURGE_CLEAR);
    purge_log_destroy(log);
}

TEST(test_object_from_another_log_is_purged) {
    purge_log *log = purge_log_create(1);
    CU_ASSERT_EQUAL(judge(log, (purge_stamp){2, 0}, "/", ""), PURGE_MATCHED);
    purge_log_destroy(log);
}

TEST(test_purge_after_a_crash_catches_objects_stamped_after_the_last_save) {
    purge_log *log = purge_log_create(1);
    buffer saved = {0};
    purge_log_save(log, &saved);
    purge_log_add_tags(log, SPAN("lost with the crash"));
    purge_stamp late = purge_log_now(log);
    purge_log_destroy(log);

    CU_ASSERT_PTR_NULL(purge_log_load(span_first(buffer_span(&saved), buffer_size(&saved) - 1)));
    log = purge_log_load(buffer_span(&saved));
    REQUIRE(log);
    purge_log_add_url(log, HOST, SPAN("/"));
    CU_ASSERT_EQUAL(judge(log, late, "/", ""), PURGE_MATCHED);
    purge_log_destroy(log);
    buffer_free(&saved);
}

TEST(test_very_long_prefix_still_catches) {
    char target[3000] = {0};
    memset(target, '/', sizeof target - 1);
    purge_log *log = purge_log_create(1);
    purge_stamp before = purge_log_now(log);
    purge_log_add_prefix(log, HOST, span_first(span_of(target), 2000));
    CU_ASSERT_EQUAL(judge(log, before, target, ""), PURGE_MATCHED);
    purge_log_destroy(log);
}

/* Far more purges than the log can hold, each of a tag of its own. */
TEST(test_overflow_and_restart_never_clear_a_purged_object) {
    enum { PURGES = 100000 };
    purge_log *log = purge_log_create(1);
    char tag[16];
    for (unsigned i = 0; i < PURGES; i++)
        purge_log_add_tags(log, span_make(tag, (size_t)snprintf(tag, sizeof tag, "%u", i)));

    random_sequence seeded = {5};
    for (int run = 0; run < 3; run++, log = restart(log)) {
        size_t wrongly_clear = 0;
        for (int trial = 0; trial < 3000; trial++) {
            unsigned i = (unsigned)random_below(&seeded, PURGES);
            snprintf(tag, sizeof tag, "%u", i);
            wrongly_clear += judge(log, (purge_stamp){1, i}, "/", tag) == PURGE_CLEAR;
        }
        CU_ASSERT_EQUAL(wrongly_clear, 0);
        CU_ASSERT_EQUAL(judge(log, (purge_stamp){1, PURGES - 1000}, "/", "x"), PURGE_CLEAR);
    }
    purge_log_destroy(log);
}

TEST(test_version_1_of_a_saved_log_still_reads) {
    static const char saved[] = "\1\0\0\0\0\0\0\0\11\0\0\0\0\0\0\0\5"
                                "\0\0\0\0\0\0\0\1\0\0\0\0\0\0\0\2"
                                "\261\330\172\255\101\353\70\11\0\0\0\0\0\0\0\5";
    purge_log *log = purge_log_load(span_make(saved, sizeof saved - 1));
    REQUIRE(log);
    CU_ASSERT_EQUAL(judge(log, (purge_stamp){9, 0}, "/", ""), PURGE_MATCHED);
    CU_ASSERT_EQUAL(judge(log, (purge_stamp){9, 1}, "/", ""), PURGE_DOUBTED);
    CU_ASSERT_EQUAL(judge(log, (purge_stamp){9, 2}, "/b", ""), PURGE_CLEAR);
    CU_ASSERT_EQUAL(judge(log, (purge_stamp){9, 2}, "/a/b", ""), PURGE_MATCHED);
    purge_log_destroy(log);
}

static span numbered(char target[16], unsigned number) {
    return span_make(target, (size_t)snprintf(target, 16, "/%u", number));
}

static purge_verdict judge_writes(const purge_log *log, purge_stamp stamp, span target,
                                  bool is_tracked) {
    return purge_log_judge_writes(log, stamp, HOST, target, is_tracked);
}

TEST(test_steady_writes_push_out_no_purge_and_doubt_no_tracked_object) {
    purge_log *log = purge_log_create(1);
    purge_stamp before = purge_log_now(log);
    char target[16];
    purge_log_track(log, HOST, SPAN("/kept"));
    purge_log_track(log, HOST, SPAN("/written"));
    purge_log_add_url(log, HOST, SPAN("/purged"));
    purge_log_add_write(log, HOST, SPAN("/%77ritten"));
    for (unsigned i = 0; i < 300000; i++)
        purge_log_add_write(log, HOST, numbered(target, i));

    CU_ASSERT_EQUAL(judge_writes(log, before, SPAN("/kept"), true), PURGE_CLEAR);
    CU_ASSERT_EQUAL(judge_writes(log, before, SPAN("/written"), true), PURGE_MATCHED);
    CU_ASSERT_EQUAL(judge_writes(log, before, numbered(target, 0), false), PURGE_DOUBTED);
    for (int run = 0; run < 3; run++, log = restart(log)) {
        CU_ASSERT_EQUAL(judge(log, before, "/purged", ""), PURGE_MATCHED);
        CU_ASSERT_EQUAL(judge(log, before, "/kept", ""), PURGE_CLEAR);
        CU_ASSERT_NOT_EQUAL(judge_writes(log, before, SPAN("/written"), false), PURGE_CLEAR);
        CU_ASSERT_EQUAL(judge_writes(log, before, numbered(target, 299999), false), PURGE_MATCHED);
        CU_ASSERT_EQUAL(judge_writes(log, (purge_stamp){1, 299000}, SPAN("/kept"), false),
                        PURGE_CLEAR);
    }
    purge_log_destroy(log);
}

TEST(test_overflow_of_writes_never_clears_a_written_object) {
    enum { WRITES = 150000 };
    purge_log *log = purge_log_create(1);
    char target[16];
    for (unsigned i = 0; i < WRITES; i++) {
        if (i % 3 > 0)
            purge_log_track(log, HOST, numbered(target, i));
        purge_log_add_write(log, HOST, numbered(target, i));
    }
    size_t wrongly_clear = 0;
    for (unsigned i = 0; i < WRITES; i++)
        wrongly_clear +=
            judge_writes(log, (purge_stamp){1, i}, numbered(target, i), i % 3 > 0) == PURGE_CLEAR;
    CU_ASSERT_EQUAL(wrongly_clear, 0);
    purge_log_destroy(log);
}
