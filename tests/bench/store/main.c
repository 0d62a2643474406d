#include "base/core/memory.h"
#include "base/system/file.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "tests/bench/store/bench.h"

#include <fcntl.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <unistd.h>

static _Noreturn void give_up(const fault *why) {
    fprintf(stderr, "store-bench: %s\n", why->text);
    exit(1);
}

void bench_open(store_client *client, const bench *run, uint64_t memory_bytes, uint64_t size_bytes,
                uint64_t average_object_bytes) {
    const char *folder = run->folder;
    store_options options = store_client_options(memory_bytes, size_bytes, &folder, size_bytes > 0);
    options.average_object_bytes = average_object_bytes;
    fault why;
    store *objects = store_open(&options, &why);
    if (!objects)
        give_up(&why);
    store_client_start(client, objects);
}

void bench_close(store_client *client) {
    store_close(client->objects);
    store_client_stop(client);
}

static bool with_name(store_client *client, uint64_t number, uint64_t size,
                      bool (*act)(store_client *, const char *, sample_body)) {
    char name[64];
    snprintf(name, sizeof name, "https://example.com/objects/%" PRIu64, number);
    return act(client, name, (sample_body){number, size});
}

bool bench_put(store_client *client, uint64_t number, uint64_t size) {
    return with_name(client, number, size, store_client_put);
}

bool bench_has(store_client *client, uint64_t number, uint64_t size) {
    return with_name(client, number, size, store_client_has);
}

void bench_chill(const bench *run) {
    static const char *const names[] = {"tlsfarm.pool", "tlsfarm.directory"};
    int folder = open(run->folder, O_RDONLY | O_CLOEXEC);
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        int fd = openat(folder, names[i], O_RDONLY | O_CLOEXEC);
        ASSERT(fdatasync(fd) == 0 && posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED) == 0);
        close(fd);
    }
    close(folder);
}

/* The number after the line's start, `name`, and one more character. Frees `text`. */
static double number_after(buffer *text, const char *name) {
    char line_start[128];
    snprintf(line_start, sizeof line_start, "\n%s", name);
    const char *found = strstr(buffer_text(text), line_start);
    ASSERT(found);
    double number = strtod(found + strlen(line_start) + 1, NULL);
    buffer_free(text);
    return number;
}

double bench_metric(store_client *client, const char *name) {
    buffer text = {0};
    metrics_write(&text, METRICS_PROXY);
    store_write_metrics(client->objects, &text);
    return number_after(&text, name);
}

double bench_status_bytes(const char *field) {
    buffer text = {0};
    fault why;
    if (!file_read("/proc/self/status", MIB, &text, &why))
        give_up(&why);
    return number_after(&text, field) * KIB;
}

zipf zipf_create(size_t count, double exponent) {
    zipf ranks = {memory_zeroed(count, sizeof(double)), count, {1}};
    for (size_t i = 0; i < count; i++)
        ranks.cumulative[i] = (i ? ranks.cumulative[i - 1] : 0) + pow((double)i + 1, -exponent);
    return ranks;
}

uint64_t zipf_next(zipf *ranks) {
    double wanted =
        ldexp((double)random_next(&ranks->random), -64) * ranks->cumulative[ranks->count - 1];
    size_t low = 0, high = ranks->count - 1;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (ranks->cumulative[middle] < wanted)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

int main(int argc, char **argv) {
    static const struct {
        const char *name;
        void (*measure)(const bench *);
    } parts[] = {
        {"million", bench_million_objects}, {"equal", bench_equal_bodies},
        {"huge", bench_huge_object},        {"overwrite", bench_overwriting},
        {"ratio", bench_hit_ratio},
    };
    log_set_level(LOG_WARNING);
    bench run = {0};
    if (argc == 4 && span_to_u64(span_of(argv[3]), &run.divisor) && run.divisor > 0)
        for (size_t i = 0; i < COUNT_OF(parts); i++)
            if (strcmp(argv[1], parts[i].name) == 0) {
                run.folder = argv[2];
                parts[i].measure(&run);
                return 0;
            }
    fputs("usage: store-bench million|equal|huge|overwrite|ratio EMPTY_FOLDER DIVISOR\n", stderr);
    return 2;
}
