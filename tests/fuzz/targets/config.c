/* A config file, checked as each role would. Every fault must have its place, and a sound file must
 * be sound again on a reload. */
#include "base/config/config.h"
#include "balancer/balancer.h"
#include "base/core/memory.h"
#include "cli/testbed/certificate.h"
#include "proxy/proxy.h"
#include "repository/repository.h"
#include "tests/fuzz/fence.h"
#include "tests/fuzz/fuzz.h"

#define FILE_NAME "input"

/* The files that the seeds name. */
static void prepare(void) {
    fault why;
    char *cert_path = memory_checked(strdup(fence_path("site.crt")));
    ASSERT(certificate_make(cert_path, fence_path("site.key"), &why));
    free(cert_path);
    ASSERT(farm_key_create_file(fence_path("farm.key"), &why));
    fence_write_file("token", SPAN("0123456789abcdef0123456789abcdef\n"));
}

static void check_faults(span faults) {
    while (faults.size > 0) {
        span text = span_cut(&faults, '\n');
        uint64_t line, column;
        ASSERT(span_equal(span_cut(&text, ':'), SPAN(FILE_NAME)));
        ASSERT(span_to_u64(span_cut(&text, ':'), &line) && line >= 1);
        ASSERT(span_to_u64(span_cut(&text, ':'), &column) && column >= 1);
        ASSERT(span_trim(text).size > 0);
    }
}

static void check_sections(config *file) {
    if (config_has(file, "proxy"))
        proxy_check(file);
    if (config_has(file, "balancer"))
        balancer_check(file);
    if (config_has(file, "repository"))
        repository_check(file);
}

static void run(memory_arena *arena, span input) {
    (void)arena;
    fence_write_file(FILE_NAME, input);
    config *file = config_open(FILE_NAME);
    if (config_ok(file))
        check_sections(file);
    span faults = span_of(config_faults(file));
    ASSERT(config_ok(file) == (faults.size == 0));
    check_faults(faults);

    if (config_ok(file)) {
        config *copy = config_copy(file);
        check_sections(copy);
        ASSERT(config_ok(copy));
        config_close(copy);
    }
    config_close(file);
}

const fuzz_target fuzzed = {prepare, run};
