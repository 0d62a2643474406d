#include "proxy/cache/purge_times.h"

#include "tests/unit/proxy/cache/messages.h"

TEST(test_moment_gets_a_serial_below_every_later_purge) {
    purge_times times = {.known_since_ms = 100};
    purge_times_note(&times, 7, 200);
    purge_times_note(&times, 9, 300);
    CU_ASSERT_EQUAL(purge_times_serial_at(&times, 301, 12), 12);
    CU_ASSERT_EQUAL(purge_times_serial_at(&times, 300, 12), 9);
    CU_ASSERT_EQUAL(purge_times_serial_at(&times, 101, 12), 7);
    CU_ASSERT_EQUAL(purge_times_serial_at(&times, 100, 12), 0);
}

TEST(test_moment_before_a_forgotten_purge_gets_the_lowest_serial) {
    purge_times times = {0};
    for (uint64_t serial = 1; serial <= PURGE_TIMES_KEPT + 1; serial++)
        purge_times_note(&times, serial, (int64_t)serial * 10);
    CU_ASSERT_EQUAL(purge_times_serial_at(&times, 10, 999), 0);
    CU_ASSERT_EQUAL(purge_times_serial_at(&times, 11, 999), 2);
}
