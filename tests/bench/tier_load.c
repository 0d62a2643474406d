/* tier-load CONFIG SESSIONS: joins a farm as a proxy, writes that many sessions to its second tier,
 * and then looks some up one at a time. Prints acknowledged writes a second, and the median and
 * 99th percentile of a look-up in microseconds. */
#include "base/core/clock.h"
#include "base/core/cursor.h"
#include "base/telemetry/log.h"
#include "dcache/dcache.h"

#include <stdio.h>
#include <stdlib.h>

enum { WRITES_IN_FLIGHT = 1024, LOOK_UPS = 2000, KEY_SIZE = 33, VALUE_SIZE = 170 };
enum { PATIENCE_MS = 10000, TTL_MS = 3600 * 1000 };

typedef struct load load;

typedef struct errand {
    dcache_wait wait;
    load *owner;
} errand;

struct load {
    event_loop *loop;
    dcache *farm;
    dcache_client *client;
    loop_timer start;
    uint64_t sessions, sent, acknowledged, found, began_us, writing_us;
    errand errands[WRITES_IN_FLIGHT];
    uint64_t look_up_us[LOOK_UPS];
};

static span session_key(uint8_t key[KEY_SIZE], uint64_t number) {
    memset(key, 0, KEY_SIZE);
    key[0] = TABLE_SESSIONS;
    integer_store(key + 1, number, 8);
    return span_make(key, KEY_SIZE);
}

/* A request that is not answered well ends the run, which then does not count. */
static bool expect(load *run, dcache_result result, dcache_result wanted) {
    if (result != wanted)
        loop_stop(run->loop);
    return result == wanted;
}

static void look_up_next(load *run, dcache_wait *wait) {
    uint8_t key[KEY_SIZE];
    run->began_us = clock_monotonic_us();
    expect(run, dcache_look_up(run->client, session_key(key, run->found % run->sessions), wait),
           DCACHE_WAITING);
}

static void on_found(dcache_wait *wait, dcache_result result) {
    load *run = CONTAINER_OF(wait, errand, wait)->owner;
    if (!expect(run, result, DCACHE_DONE))
        return;
    run->look_up_us[run->found++] = clock_monotonic_us() - run->began_us;
    if (run->found < LOOK_UPS)
        look_up_next(run, wait);
    else
        loop_stop(run->loop);
}

static void write_next(load *run, dcache_wait *wait) {
    static const char value[VALUE_SIZE];
    uint8_t key[KEY_SIZE];
    if (run->sent < run->sessions)
        expect(run,
               dcache_add(run->client, session_key(key, run->sent++),
                          span_make(value, sizeof value), TTL_MS, wait),
               DCACHE_WAITING);
}

static void on_acknowledged(dcache_wait *wait, dcache_result result) {
    load *run = CONTAINER_OF(wait, errand, wait)->owner;
    if (!expect(run, result, DCACHE_DONE))
        return;
    if (++run->acknowledged < run->sessions) {
        write_next(run, wait);
        return;
    }
    run->writing_us = clock_monotonic_us() - run->began_us;
    wait->done = on_found;
    look_up_next(run, wait);
}

static void on_start(loop_timer *self) {
    load *run = CONTAINER_OF(self, load, start);
    if (!dcache_is_ready(run->farm)) {
        timer_set(self, 10);
        return;
    }
    run->began_us = clock_monotonic_us();
    for (size_t i = 0; i < WRITES_IN_FLIGHT; i++) {
        run->errands[i] = (errand){{.done = on_acknowledged, .limit_ms = PATIENCE_MS}, run};
        write_next(run, &run->errands[i].wait);
    }
}

static int compare_times(const void *a, const void *b) {
    uint64_t first = *(const uint64_t *)a, second = *(const uint64_t *)b;
    return (first > second) - (first < second);
}

static bool report(load *run) {
    if (run->found < LOOK_UPS) {
        log_error("a request failed after %ju writes and %ju look-ups",
                  (uintmax_t)run->acknowledged, (uintmax_t)run->found);
        return false;
    }
    qsort(run->look_up_us, LOOK_UPS, sizeof(uint64_t), compare_times);
    printf("%.0f %ju %ju\n", (double)run->sessions * 1e6 / (double)run->writing_us,
           (uintmax_t)run->look_up_us[LOOK_UPS / 2],
           (uintmax_t)run->look_up_us[LOOK_UPS * 99 / 100]);
    return true;
}

int main(int count, char **arguments) {
    static load run;
    if (count != 3 || !span_to_u64(span_of(arguments[2]), &run.sessions) || run.sessions == 0) {
        fputs("usage: tier-load CONFIG SESSIONS\n", stderr);
        return EXIT_FAILURE;
    }
    config *file = config_open(arguments[1]);
    farm_options options;
    farm_options_load(file, &options);
    fault why;
    fault_set(&why, "%s", config_faults(file));
    run.farm = config_ok(file) ? dcache_open(&options, "tier-load", FARM_PROXY, &why) : NULL;
    config_close(file);
    if (!run.farm) {
        log_error("%s", why.text);
        return EXIT_FAILURE;
    }

    dcache_start(run.farm);
    run.loop = loop_create();
    run.client = dcache_client_open(run.farm, run.loop);
    timer_init(&run.start, run.loop, on_start);
    timer_set(&run.start, 0);
    loop_run(run.loop);
    dcache_client_close(run.client);
    dcache_close(run.farm);
    loop_destroy(run.loop);
    return report(&run) ? EXIT_SUCCESS : EXIT_FAILURE;
}
