/* Many objects, many names, and one huge object. */
#include "base/core/clock.h"
#include "tests/bench/store/bench.h"

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#define TINY_SIZE 100
#define PROBES 20000

static void open_for_many(store_client *client, const bench *run) {
    bench_open(client, run, 16 * MIB, GIB / run->divisor, 800);
}

static _Noreturn void fill_and_crash(const bench *run, uint64_t count) {
    store_client client;
    open_for_many(&client, run);
    for (uint64_t i = 0; i < count; i++)
        bench_put(&client, i, TINY_SIZE);
    store_client_sync(&client, NULL);
    for (uint64_t i = count; i < count + count / 50; i++)
        bench_put(&client, i, TINY_SIZE);
    (void)raise(SIGKILL);
    abort();
}

static long major_faults(void) {
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    return usage.ru_majflt;
}

static void count_reads(store_client *client, uint64_t count) {
    const char *metric = "tlsfarm_store_disk_reads_total";
    double reads = bench_metric(client, metric);
    long faults = major_faults();
    for (uint64_t i = 0; i < PROBES; i++)
        ASSERT(!bench_has(client, 2 * count + i, TINY_SIZE));
    printf("Disk reads per miss, nothing in the page cache\t%.4f of records, %.4f of the "
           "directory\tnone\n",
           (bench_metric(client, metric) - reads) / PROBES,
           (double)(major_faults() - faults) / PROBES);

    reads = bench_metric(client, metric);
    unsigned hits = 0;
    for (uint64_t i = 0; i < PROBES; i++)
        hits += bench_has(client, count - 1 - i % count, TINY_SIZE);
    printf("Reads of records per small hit\t%.3f\t1\n",
           (bench_metric(client, metric) - reads) / hits);
}

void bench_million_objects(const bench *run) {
    uint64_t count = 1020000 / run->divisor;
    pid_t child = fork();
    if (child == 0)
        fill_and_crash(run, count);
    int status;
    ASSERT(waitpid(child, &status, 0) == child && WTERMSIG(status) == SIGKILL);
    bench_chill(run);

    double resident = bench_status_bytes("RssAnon");
    uint64_t start_us = clock_monotonic_us();
    store_client client;
    open_for_many(&client, run);
    double seconds = (double)(clock_monotonic_us() - start_us) / 1e6;
    resident = bench_status_bytes("RssAnon") - resident;

    uint64_t objects = store_measure(client.objects).objects;
    printf("Open after kill -9 with %" PRIu64 " objects, nothing in the page cache\t%.2f s\t1 s\n",
           objects, seconds);
    printf("Resident index per object\t%.1f bytes; opening grew the process by %.1f\t10 bytes\n",
           bench_metric(&client, "tlsfarm_store_index_bytes") / (double)objects,
           resident / (double)objects);
    bench_chill(run);
    count_reads(&client, count);
    bench_close(&client);
}

void bench_equal_bodies(const bench *run) {
    store_client client;
    bench_open(&client, run, 256 * MIB, 256 * MIB, 4 * KIB);
    uint64_t names = 100 / run->divisor;
    for (uint64_t i = 0; i < names; i++) {
        char name[32];
        snprintf(name, sizeof name, "/%" PRIu64, i);
        ASSERT(store_client_put(&client, name, (sample_body){1, 10 * MIB}));
    }
    store_client_sync(&client, NULL);
    printf("%" PRIu64
           " names for one 10 MiB body\t%.2f MiB on disk, %.2f MiB in memory\tabout 10 MiB\n",
           names, bench_metric(&client, "tlsfarm_store_disk_used_bytes") / MIB,
           bench_metric(&client, "tlsfarm_store_memory_bytes") / MIB);
    bench_close(&client);
}

void bench_huge_object(const bench *run) {
    store_client client;
    bench_open(&client, run, 256 * MIB, 2 * GIB, 64 * KIB);
    double before = bench_status_bytes("VmRSS");
    for (uint64_t size = GIB / 16; size <= MAX(GIB / run->divisor, GIB / 16); size *= 16) {
        ASSERT(bench_put(&client, size, size) && bench_has(&client, size, size));
        printf("Peak growth of memory while %" PRIu64
               " MiB are stored and read\t%.1f MiB\tconstant\n",
               size / MIB, (bench_status_bytes("VmHWM") - before) / MIB);
    }
    bench_close(&client);
}
