/* Replication on real sockets, on loopback: acknowledged writes a second, and how a sync's time and
 * memory grow with the records. Each node is a whole dcache with its own farm thread. */
#include "base/core/clock.h"
#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/net/socket.h"
#include "base/telemetry/log.h"
#include "communicator/farm_key.h"
#include "dcache/dcache.h"

#include <malloc.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

enum { KEY_SIZE = 33, VALUE_SIZE = 150, IN_FLIGHT = 1024, FARM_SIZE = 5, PATIENCE_MS = 30000 };

static char key_folder[] = "/tmp/tlsfarm-bench-XXXXXX", key_path[64];

static void require(bool holds, const char *problem) {
    if (holds)
        return;
    fprintf(stderr, "bench: %s\n", problem);
    exit(1);
}

/* Nodes. */

static address free_address(void) {
    address at;
    fault why;
    require(address_from_host(&at, SPAN("127.0.0.1"), 0), "no loopback address");
    int fd = socket_listen(&at, &why);
    require(fd >= 0, why.text);
    at = socket_local_address(fd);
    close(fd);
    return at;
}

static dcache *start_node(farm_role role, address at, address seed, bool multicast) {
    buffer text = {0};
    farm_options options;
    fault why;
    buffer_printf(&text, "farm: {key_file: %s, listen: '%s', join: '%s', memory: 2GiB%s}", key_path,
                  address_format(&at).text, address_format(&seed).text,
                  multicast ? ", multicast: '239.255.74.1:7401'" : "");
    config *file = config_from_text("bench", buffer_span(&text));
    farm_options_load(file, &options);
    require(config_ok(file), config_faults(file));
    dcache *node = dcache_open(&options, address_format(&at).text, role, &why);
    require(node, why.text);
    config_close(file);
    buffer_free(&text);
    dcache_start(node);
    return node;
}

static dcache_report report_of(dcache *node) {
    memory_arena arena = {0};
    dcache_report report = dcache_report_make(node, &arena);
    arena_free(&arena);
    report.members.items = NULL;
    return report;
}

static void wait_for(dcache *node, size_t members, size_t records) {
    uint64_t limit_ms = clock_monotonic_ms() + PATIENCE_MS;
    while (!dcache_is_ready(node) || report_of(node).members.count < members ||
           report_of(node).usage.live[RECORD_SESSION] < records) {
        require(clock_monotonic_ms() < limit_ms, "a node did not catch up");
        usleep(1000);
    }
}

/* Writing. */

typedef struct load load;

typedef struct slot {
    dcache_wait wait;
    load *owner;
} slot;

struct load {
    event_loop *loop;
    dcache_client *client;
    random_sequence keys;
    size_t to_begin, to_end;
    slot slots[IN_FLIGHT];
};

static void on_done(dcache_wait *wait, dcache_result result);

static void write_next(slot *place) {
    static const char value[VALUE_SIZE];
    load *run = place->owner;
    char key[KEY_SIZE] = {TABLE_SESSIONS};
    if (run->to_begin == 0)
        return;
    run->to_begin--;
    for (size_t at = 1; at < sizeof key; at += 8)
        integer_store(key + at, random_next(&run->keys), 8);
    place->wait = (dcache_wait){.done = on_done, .limit_ms = PATIENCE_MS};
    dcache_result result = dcache_add(run->client, span_make(key, sizeof key),
                                      span_make(value, sizeof value), RECORD_DAY_MS, &place->wait);
    require(result == DCACHE_WAITING, "a write found nobody to acknowledge it");
}

static void on_done(dcache_wait *wait, dcache_result result) {
    slot *place = CONTAINER_OF(wait, slot, wait);
    require(result == DCACHE_DONE, "a write was not acknowledged");
    if (--place->owner->to_end == 0)
        loop_stop(place->owner->loop);
    write_next(place);
}

static void write_all(dcache *node, size_t count) {
    load *run = NEW(load);
    run->loop = loop_create();
    run->client = dcache_client_open(node, run->loop);
    run->to_begin = run->to_end = count;
    for (size_t i = 0; i < IN_FLIGHT; i++) {
        run->slots[i].owner = run;
        write_next(&run->slots[i]);
    }
    loop_run(run->loop);
    dcache_client_close(run->client);
    loop_destroy(run->loop);
    free(run);
}

static double seconds_since(uint64_t start_us) {
    return (double)(clock_monotonic_us() - start_us) / 1e6;
}

/* The clock stops when the peers, which acknowledge nothing, have every record too. */
static void bench_writes(size_t count, bool multicast) {
    dcache *nodes[FARM_SIZE];
    address seed = free_address();
    for (size_t i = 0; i < FARM_SIZE; i++)
        nodes[i] = start_node(i < 2 ? FARM_REPOSITORY : FARM_PROXY, i == 0 ? seed : free_address(),
                              seed, multicast);
    for (size_t i = 0; i < FARM_SIZE; i++)
        wait_for(nodes[i], FARM_SIZE, 0);

    uint64_t start_us = clock_monotonic_us();
    write_all(nodes[FARM_SIZE - 1], count);
    for (size_t i = 0; i < FARM_SIZE; i++)
        wait_for(nodes[i], FARM_SIZE, count);
    printf("| Acknowledged writes a second, to 2 repositories and 2 peers, %s | %.0f | 100000 |\n",
           multicast ? "multicast" : "unicast", (double)count / seconds_since(start_us));
    for (size_t i = 0; i < FARM_SIZE; i++)
        dcache_close(nodes[i]);
}

/* Syncing. */

typedef struct sync_cost {
    double seconds, bytes;
} sync_cost;

static double allocated_bytes(void) {
    struct mallinfo2 heap = mallinfo2();
    return (double)(heap.uordblks + heap.hblkhd);
}

/* From a proxy's start until it is ready, with every record. */
static sync_cost measure_sync(size_t count) {
    address seed = free_address();
    dcache *repository = start_node(FARM_REPOSITORY, seed, seed, false);
    dcache *writer = start_node(FARM_PROXY, free_address(), seed, false);
    wait_for(repository, 2, 0);
    wait_for(writer, 2, 0);
    write_all(writer, count);

    double before = allocated_bytes();
    uint64_t start_us = clock_monotonic_us();
    dcache *joiner = start_node(FARM_PROXY, free_address(), seed, false);
    wait_for(joiner, 0, 0);
    sync_cost cost = {seconds_since(start_us), allocated_bytes() - before};
    require(report_of(joiner).usage.live[RECORD_SESSION] == count, "ready with records missing");
    dcache_close(joiner);
    dcache_close(writer);
    dcache_close(repository);
    return cost;
}

/* In a process of its own, or a small run would reuse the pages that a large one had paid for. */
static sync_cost measure_sync_afresh(size_t count) {
    int ends[2];
    sync_cost cost;
    require(pipe(ends) == 0, "cannot make a pipe");
    pid_t child = fork();
    if (child == 0) {
        cost = measure_sync(count);
        _exit(write(ends[1], &cost, sizeof cost) != sizeof cost);
    }
    close(ends[1]);
    require(read(ends[0], &cost, sizeof cost) == sizeof cost, "a sync could not be measured");
    close(ends[0]);
    waitpid(child, NULL, 0);
    return cost;
}

static sync_cost median_of_three(const sync_cost costs[3]) {
    bool rises = costs[0].seconds < costs[1].seconds;
    sync_cost quicker = costs[!rises], slower = costs[rises];
    if (costs[2].seconds < quicker.seconds)
        return quicker;
    return costs[2].seconds < slower.seconds ? costs[2] : slower;
}

static void bench_sync(size_t count) {
    sync_cost of_few[3], of_many[3];
    for (size_t i = 0; i < 3; i++) {
        of_few[i] = measure_sync_afresh(count / 10);
        of_many[i] = measure_sync_afresh(count);
    }
    sync_cost few = median_of_three(of_few), many = median_of_three(of_many);
    printf("| Seconds to sync %zu records | %.2f | under 5 for a million |\n", count, many.seconds);
    printf("| Time for ten times the records | %.1fx | about 10x |\n", many.seconds / few.seconds);
    printf("| Memory for ten times the records | %.1fx | about 10x |\n", many.bytes / few.bytes);
}

static void remove_key(void) {
    unlink(key_path);
    rmdir(key_folder);
}

int main(int count, char **arguments) {
    uint64_t records = 0;
    fault why;
    bool multicast = count == 3 && strcmp(arguments[1], "multicast") == 0;
    require(count == 3 && (multicast || strcmp(arguments[1], "unicast") == 0) &&
                span_to_u64(span_of(arguments[2]), &records) && records >= 10,
            "usage: replication-bench unicast|multicast RECORDS");
    setvbuf(stdout, NULL, _IOLBF, 0);
    log_set_level(LOG_WARNING);
    require(mkdtemp(key_folder), "cannot make a folder for the key");
    snprintf(key_path, sizeof key_path, "%s/farm.key", key_folder);
    atexit(remove_key);
    require(farm_key_create_file(key_path, &why), why.text);

    if (!multicast) {
        puts("| Measure | Result | Target |\n|---|---|---|");
        bench_sync(records);
    }
    bench_writes(records, multicast);
    return 0;
}
