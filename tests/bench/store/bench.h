/* The store's benchmark. Each part prints rows of `measure<TAB>result<TAB>target`. */
#pragma once

#include "base/core/random.h"
#include "tests/unit/proxy/store/client.h"

typedef struct bench {
    const char *folder;
    uint64_t divisor; /* of the work; above 1 for a quick trial */
} bench;

void bench_million_objects(const bench *run);
void bench_equal_bodies(const bench *run);
void bench_huge_object(const bench *run);
void bench_overwriting(const bench *run);
void bench_hit_ratio(const bench *run);

/* Opens a store in the folder or, with `size_bytes` 0, in memory. */
void bench_open(store_client *client, const bench *run, uint64_t memory_bytes, uint64_t size_bytes,
                uint64_t average_object_bytes);
void bench_close(store_client *client);

/* For the object with this number, whose body no other has. */
bool bench_put(store_client *client, uint64_t number, uint64_t size);
bool bench_has(store_client *client, uint64_t number, uint64_t size);

/* Syncs the store's files and takes them out of the page cache. */
void bench_chill(const bench *run);

double bench_metric(store_client *client, const char *name);

/* A field of /proc/self/status that is given in kB, such as "VmHWM". */
double bench_status_bytes(const char *field);

typedef struct zipf {
    double *cumulative;
    size_t count;
    random_sequence random;
} zipf;

zipf zipf_create(size_t count, double exponent);
uint64_t zipf_next(zipf *ranks);
