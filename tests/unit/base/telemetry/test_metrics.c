#include "base/system/thread.h"
#include "base/telemetry/metrics.h"
#include "tests/unit/unit.h"

static const char *const kinds[] = {"a\"b", NULL, "c"};
METRIC_COUNTER_BY(counted, METRICS_BALANCER, "unit_things_total", "Things.", "kind", kinds);
METRIC_HISTOGRAM(timed, METRICS_BALANCER, "unit_wait_seconds", "Waits.");

static void *count_some(void *unused) {
    metric_add_at(&counted, 2, 5);
    metric_observe_us(&timed, 200);
    return unused;
}

TEST(test_counts_of_all_threads_add_up_even_after_they_end) {
    pthread_join(thread_start("counter", count_some, NULL), NULL);
    count_some(NULL);
    metric_observe_us(&timed, 60000000);
    buffer page = {0};
    metrics_write(&page, METRICS_BALANCER);
    CHECK_CONTAINS(buffer_text(&page),
                   "unit_things_total{kind=\"a\\\"b\"} 0\nunit_things_total{kind=\"c\"} 10\n");
    CHECK_CONTAINS(buffer_text(&page),
                   "{le=\"0.0001\"} 0\nunit_wait_seconds_bucket{le=\"0.00025\"} 2\n");
    CHECK_CONTAINS(buffer_text(&page), "{le=\"+Inf\"} 3\nunit_wait_seconds_sum 60.000400\n");
    buffer_free(&page);
    metrics_write(&page, METRICS_PROXY);
    CU_ASSERT_PTR_NULL(strstr(buffer_text(&page), "unit_"));
    buffer_free(&page);
}
