/* How many CPUs this process can keep busy. Reads small files, with blocking calls. */
#pragma once

#include "base/core/span.h"

/* By its affinity and its cgroups' quotas. At least 1. */
uint64_t cpu_count_usable(void);

/* The tightest quota, rounded up, on the cgroups that `membership` names and on those above them;
 * UINT64_MAX if there is none. `membership` is the text of /proc/self/cgroup, and `mount` is where
 * the cgroups are mounted. */
uint64_t cpu_count_of_cgroups(const char *mount, span membership);
