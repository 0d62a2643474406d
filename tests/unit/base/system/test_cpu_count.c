#include "base/core/arena.h"
#include "base/system/cpu_count.h"
#include "base/system/file.h"
#include "tests/unit/unit.h"

#include <stdio.h>

static void put(const char *mount, const char *folder, const char *name, const char *text) {
    memory_arena arena = {0};
    fault why;
    REQUIRE(file_make_folder(arena_printf(&arena, "%s%s", mount, folder).data, &why));
    FILE *out = fopen(arena_printf(&arena, "%s%s/%s", mount, folder, name).data, "w");
    REQUIRE(out);
    fputs(text, out);
    fclose(out);
    arena_free(&arena);
}

TEST(test_service_takes_the_tightest_quota_above_it) {
    const char *mount = unit_scratch_path("cgroup2");
    put(mount, "/system.slice", "cpu.max", "250000 100000\n");
    put(mount, "/system.slice/free.service", "cpu.max", "max 100000\n");
    put(mount, "/system.slice/held.service", "cpu.max", "50000 100000\n");
    CU_ASSERT_EQUAL(cpu_count_of_cgroups(mount, SPAN("0::/system.slice/free.service\n")), 3);
    CU_ASSERT_EQUAL(cpu_count_of_cgroups(mount, SPAN("0::/system.slice/held.service\n")), 1);
    CU_ASSERT_EQUAL(cpu_count_of_cgroups(mount, SPAN("0::/\n")), UINT64_MAX);
}

TEST(test_container_under_version_1_finds_its_quota_at_the_top) {
    const char *mount = unit_scratch_path("cgroup1");
    span membership = SPAN("5:cpuset:/docker/a\n4:cpu,cpuacct:/docker/a\n0::/\n");
    put(mount, "/cpu", "cpu.cfs_period_us", "100000\n");
    put(mount, "/cpu", "cpu.cfs_quota_us", "-1\n");
    CU_ASSERT_EQUAL(cpu_count_of_cgroups(mount, membership), UINT64_MAX);
    put(mount, "/cpu", "cpu.cfs_quota_us", "200000\n");
    CU_ASSERT_EQUAL(cpu_count_of_cgroups(mount, membership), 2);
}
