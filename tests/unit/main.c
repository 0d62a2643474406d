/* Runs the registered unit tests, or those whose file or name holds the first argument. */
#include "base/core/arena.h"
#include "base/telemetry/log.h"
#include "tests/unit/unit.h"

#include <CUnit/Basic.h>
#include <ftw.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

typedef struct registered_test {
    const char *file, *name;
    void (*run)(void);
} registered_test;

static registered_test tests[4096];
static size_t test_count;
static char scratch_folder[] = "/tmp/tlsfarm-unit-XXXXXX";
static memory_arena scratch_paths;

void unit_register(const char *file, const char *name, void (*run)(void)) {
    ASSERT(test_count < COUNT_OF(tests));
    tests[test_count++] = (registered_test){file, name, run};
}

void unit_fail(const char *condition, const char *file, unsigned line) {
    CU_assertImplementation(CU_FALSE, line, condition, file, "", CU_TRUE);
    abort();
}

void unit_check_text(span actual, const char *expected, bool whole, const char *file,
                     unsigned line) {
    char message[2048];
    bool passed = whole ? span_equal(actual, span_of(expected))
                        : memmem(actual.data, actual.size, expected, strlen(expected)) != NULL;
    snprintf(message, sizeof message, "wanted \"%s\", got \"%.*s\"", expected, SPAN_ARG(actual));
    CU_assertImplementation(passed, line, message, file, "", CU_FALSE);
}

const char *unit_scratch_path(const char *name) {
    static unsigned serial;
    return arena_printf(&scratch_paths, "%s/%u-%s", scratch_folder, serial++, name).data;
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *walk) {
    (void)status, (void)kind, (void)walk;
    return remove(path);
}

int main(int argc, char **argv) {
    const char *only = argc > 1 ? argv[1] : "";
    if (CU_initialize_registry() != CUE_SUCCESS || !mkdtemp(scratch_folder))
        return 1;
    signal(SIGPIPE, SIG_IGN);
    log_set_level(LOG_SILENT);

    CU_pSuite suite = NULL;
    for (const registered_test *test = tests; test < tests + test_count; test++) {
        if (!strstr(test->file, only) && !strstr(test->name, only))
            continue;
        if (!suite || strcmp(suite->pName, test->file) != 0)
            suite = CU_add_suite(test->file, NULL, NULL);
        CU_add_test(suite, test->name, test->run);
    }
    CU_basic_set_mode(CU_BRM_NORMAL);
    CU_basic_run_tests();
    bool passed = CU_get_number_of_tests_run() > 0 && CU_get_number_of_failures() == 0;

    CU_cleanup_registry();
    nftw(scratch_folder, remove_entry, 16, FTW_DEPTH | FTW_PHYS);
    arena_free(&scratch_paths);
    return passed ? 0 : 1;
}
