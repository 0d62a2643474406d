#include "base/system/cpu_count.h"

#include "base/core/arena.h"
#include "base/system/file.h"

#include <sched.h>
#include <unistd.h>

/* Empty if the file cannot be read. */
static span read_setting(memory_arena *arena, span folder, const char *name) {
    buffer text = {0};
    fault absent;
    bool is_there =
        file_read(arena_join(arena, folder, SPAN("/"), span_of(name)).data, MIB, &text, &absent);
    span setting = is_there ? arena_copy(arena, span_trim(buffer_span(&text))) : SPAN("");
    buffer_free(&text);
    return setting;
}

/* With no quota, version 1 says -1 and version 2 says "max". */
static uint64_t count_of_quota(span quota_text, span period_text) {
    uint64_t quota, period;
    if (!span_to_u64(quota_text, &quota) || !span_to_u64(period_text, &period) || period == 0)
        return UINT64_MAX;
    return quota / period + (quota % period > 0);
}

static uint64_t count_of_folder(memory_arena *arena, span folder) {
    span both = read_setting(arena, folder, "cpu.max");
    if (both.size == 0)
        return count_of_quota(read_setting(arena, folder, "cpu.cfs_quota_us"),
                              read_setting(arena, folder, "cpu.cfs_period_us"));
    span quota = span_cut(&both, ' ');
    return count_of_quota(quota, both);
}

/* A container may see its own cgroup at the top, and none of the folders that `path` names. */
static uint64_t count_along_path(memory_arena *arena, span folder, span path) {
    uint64_t least = count_of_folder(arena, folder);
    for (path = span_after(path, 1); path.size > 0;) {
        folder = arena_join(arena, folder, SPAN("/"), span_cut(&path, '/'));
        uint64_t count = count_of_folder(arena, folder);
        least = MIN(least, count);
    }
    return least;
}

static bool lists_cpu(span controllers) {
    while (controllers.size > 0)
        if (span_equal(span_cut(&controllers, ','), SPAN("cpu")))
            return true;
    return false;
}

uint64_t cpu_count_of_cgroups(const char *mount, span membership) {
    memory_arena arena = {0};
    uint64_t least = UINT64_MAX;
    while (membership.size > 0) {
        /* ID:CONTROLLERS:PATH, with no controllers in version 2; see cgroups(7). */
        span line = span_cut(&membership, '\n');
        span_cut(&line, ':');
        span controllers = span_cut(&line, ':');
        if (controllers.size > 0 && !lists_cpu(controllers))
            continue;
        span top = arena_printf(&arena, "%s%s", mount, controllers.size > 0 ? "/cpu" : "");
        uint64_t count = count_along_path(&arena, top, line);
        least = MIN(least, count);
    }
    arena_free(&arena);
    return least;
}

uint64_t cpu_count_usable(void) {
    cpu_set_t allowed;
    long count = sched_getaffinity(0, sizeof allowed, &allowed) == 0
                     ? CPU_COUNT(&allowed)
                     : sysconf(_SC_NPROCESSORS_ONLN);
    memory_arena arena = {0};
    uint64_t quota =
        cpu_count_of_cgroups("/sys/fs/cgroup", read_setting(&arena, SPAN("/proc/self"), "cgroup"));
    arena_free(&arena);
    return count > 0 && quota > 0 ? MIN((uint64_t)count, quota) : 1;
}
