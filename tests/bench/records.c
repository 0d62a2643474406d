/* The record table's memory and time for each session, at two sizes a factor of ten apart. */
#include "base/core/cursor.h"
#include "base/core/random.h"
#include "base/system/file.h"
#include "dcache/records/table.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { KEY_SIZE = 33, VALUE_SIZE = 170, TARGET_BYTES = 320, ADDS_TIMED_TOGETHER = 100 };

static size_t resident_bytes(void) {
    buffer text = {0};
    fault why;
    ASSERT(file_read("/proc/self/statm", KIB, &text, &why));
    span rest = buffer_span(&text);
    span_cut(&rest, ' ');
    uint64_t pages;
    ASSERT(span_to_u64(span_cut(&rest, ' '), &pages));
    buffer_free(&text);
    return pages * (size_t)sysconf(_SC_PAGESIZE);
}

/* CPU time, so that being descheduled does not look like a pause of the table's. */
static double cpu_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (double)now.tv_sec * 1e9 + (double)now.tv_nsec;
}

static span session_key(uint8_t key[KEY_SIZE], uint64_t number) {
    random_sequence bytes = {number * 4096};
    key[0] = TABLE_SESSIONS;
    for (size_t i = 1; i < KEY_SIZE; i += 8)
        integer_store(key + i, random_next(&bytes), 8);
    return span_make(key, KEY_SIZE);
}

/* Returns the longest time that ADDS_TIMED_TOGETHER took. */
static double add_sessions(record_table *table, size_t count) {
    static const char value[VALUE_SIZE];
    double slowest_ns = 0, began_ns = cpu_ns();
    for (size_t i = 1; i <= count; i++) {
        uint8_t key[KEY_SIZE];
        record written;
        ASSERT(table_add(table, session_key(key, i), span_make(value, sizeof value), RECORD_DAY_MS,
                         (table_time){i / 100, i / 100}, &written) == TABLE_STORED);
        if (i % ADDS_TIMED_TOGETHER == 0) {
            double now_ns = cpu_ns();
            slowest_ns = MAX(slowest_ns, now_ns - began_ns);
            began_ns = now_ns;
        }
    }
    return slowest_ns;
}

static void get_sessions(record_table *table, size_t count) {
    random_sequence dice = {1};
    buffer value = {0};
    for (size_t i = 0; i < count; i++) {
        uint8_t key[KEY_SIZE];
        ASSERT(table_get(table, session_key(key, 1 + random_below(&dice, count)), 0, &value));
        buffer_consume(&value, VALUE_SIZE);
    }
    buffer_free(&value);
}

static void measure(size_t count) {
    record_table *table = table_create(4 * GIB, 1, random_secure_u64());
    size_t empty_bytes = resident_bytes();
    double began_ns = cpu_ns(), slowest_ns = add_sessions(table, count), added_ns = cpu_ns();
    get_sessions(table, count);
    double read_ns = cpu_ns();
    printf("| %zu | %zu | at most %d | %.0f | %.0f | %.0f |\n", count,
           (resident_bytes() - empty_bytes) / count, TARGET_BYTES,
           (added_ns - began_ns) / (double)count, (read_ns - added_ns) / (double)count,
           slowest_ns / 1000);
    table_destroy(table);
}

int main(void) {
    printf("| Sessions | RAM for each, bytes | Target | ADD, ns | GET, ns | Slowest %d ADDs, µs |\n"
           "|---|---|---|---|---|---|\n",
           ADDS_TIMED_TOGETHER);

    /* Each size has a process of its own, so that it starts from an unused heap. */
    for (size_t count = 100000; count <= 1000000; count *= 10) {
        fflush(stdout);
        pid_t child = fork();
        if (child == 0) {
            measure(count);
            return EXIT_SUCCESS;
        }
        int status;
        if (child < 0 || waitpid(child, &status, 0) < 0 || status != 0)
            return EXIT_FAILURE;
    }
    return EXIT_SUCCESS;
}
