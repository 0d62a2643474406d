#include "tests/unit/proxy/store/client.h"

#include "base/config/config.h"

#include <semaphore.h>

#define PIECE_SIZE (48 * KIB + 8) /* so that pieces straddle fragments */

store_options store_client_options(uint64_t memory_bytes, uint64_t size_bytes, const char **paths,
                                   size_t path_count) {
    store_options options;
    config *file = config_from_text("defaults", SPAN("cache: true"));
    config_load(file, "cache", &store_option_table, &options);
    config_close(file);
    options.memory_bytes = memory_bytes;
    options.size_bytes = size_bytes;
    options.paths = (option_texts){paths, path_count};
    return options;
}

static void stop_loop(loop_task *self) {
    loop_stop(self->loop);
}

void store_client_start(store_client *client, store *objects) {
    ASSERT(objects);
    *client = (store_client){.objects = objects, .loop = loop_create()};
    task_init(&client->woken, client->loop, stop_loop);
}

void store_client_stop(store_client *client) {
    task_cancel(&client->woken);
    loop_destroy(client->loop);
}

void store_client_wait(store_client *client) {
    loop_run(client->loop);
}

void sample_fill(sample_body sample, uint64_t offset, char *into, size_t size) {
    for (size_t done = 0; done < size;) {
        uint64_t word = (sample.seed << 32) + (offset + done) / 8 * 0x9e3779b97f4a7c15;
        word ^= sample.seed;
        size_t within = (offset + done) % 8, part = MIN(8 - within, size - done);
        if (part == 8)
            memcpy(into + done, &word, 8);
        else
            memcpy(into + done, (char *)&word + within, part);
        done += part;
    }
}

void store_client_write(store_client *client, store_writer *writer, sample_body sample,
                        uint64_t from) {
    char piece[PIECE_SIZE];
    while (from < sample.size) {
        size_t size = MIN(sizeof piece, sample.size - from);
        sample_fill(sample, from, piece, size);
        size_t taken = store_writer_write(writer, span_make(piece, size));
        from += taken;
        if (taken < size)
            store_client_wait(client);
    }
}

bool store_client_put(store_client *client, const char *name, sample_body sample) {
    store_writer *writer =
        store_writer_open(client->objects, span_of(name), sample.size, &client->woken);
    if (!writer)
        return false;
    store_client_write(client, writer, sample, 0);
    store_version version = {.metadata = span_make(&sample.seed, sizeof sample.seed),
                             .fetch_ms = 20};
    return store_writer_commit(writer, &version);
}

const store_entry *store_client_find(store_client *client, const char *name) {
    store_lookup lookup = {0};
    const store_entry *found = NULL;
    while (store_find(client->objects, span_of(name), &lookup, &client->woken, &found) ==
           STORE_WAIT)
        store_client_wait(client);
    return found;
}

pull_status store_client_drain(store_client *client, store_reader *reader, sample_body sample,
                               bool waits) {
    reader->body.reader = &client->woken;
    for (;;) {
        span bytes;
        pull_status status = body_peek(&reader->body, &bytes);
        if (status == PULL_WAIT && waits) {
            store_client_wait(client);
            continue;
        }
        if (status != PULL_READY)
            return status;

        char expected[PIECE_SIZE];
        bytes = span_first(bytes, sizeof expected);
        sample_fill(sample, reader->offset, expected, bytes.size);
        ASSERT(reader->offset + bytes.size <= sample.size);
        ASSERT(memcmp(bytes.data, expected, bytes.size) == 0);
        body_consume(&reader->body, bytes.size);
    }
}

bool store_client_has(store_client *client, const char *name, sample_body sample) {
    const store_entry *found = store_client_find(client, name);
    if (!found)
        return false;
    store_reader reader;
    bool opened = store_reader_open(&reader, found->alternates[0].object, client->loop, 0,
                                    STORE_SIZE_UNKNOWN);
    bool whole = opened && store_client_drain(client, &reader, sample, true) == PULL_END;
    ASSERT(!whole || reader.offset == sample.size);
    store_reader_close(&reader);
    store_entry_release(found);
    return whole;
}

typedef struct sync_answer {
    sem_t given;
    bool durable;
} sync_answer;

static void on_synced(void *context, bool durable) {
    sync_answer *answer = context;
    answer->durable = durable;
    sem_post(&answer->given);
}

bool store_client_sync(store_client *client, const span *note) {
    sync_answer answer;
    sem_init(&answer.given, 0, 0);
    store_sync(client->objects, note, on_synced, &answer);
    while (sem_wait(&answer.given) != 0)
        continue;
    sem_destroy(&answer.given);
    return answer.durable;
}
