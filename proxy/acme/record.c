#include "proxy/acme/record.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "dcache/client.h"

enum { ANNOUNCE_TRIES = 3 };

acme_record_key acme_record_key_make(acme_record_kind kind, const acme_id *id) {
    acme_record_key key = {{TABLE_ACME, (char)kind}};
    memcpy(key.bytes + 2, id->text, ACME_ID_DIGITS);
    return key;
}

bool acme_record_key_from_name(acme_record_key *key, span name) {
    if (name.size != 1 + ACME_ID_DIGITS || name.data[0] < 'a' || name.data[0] > 'z')
        return false;
    for (size_t i = 1; i < name.size; i++)
        if (ascii_hex_value(name.data[i]) < 0)
            return false;
    *key = (acme_record_key){{TABLE_ACME}};
    memcpy(key->bytes + 1, name.data, name.size);
    return true;
}

json_t *acme_record_read(dcache *farm, const acme_record_key *key) {
    buffer text = {0};
    json_t *value = dcache_get(farm, acme_record_key_span(key), &text)
                        ? json_loadb(buffer_span(&text).data, buffer_size(&text), 0, NULL)
                        : NULL;
    buffer_free_secret(&text);
    if (json_is_object(value))
        return value;
    json_decref(value);
    return NULL;
}

void acme_record_write(dcache_client *client, const acme_record_key *key, const json_t *value) {
    char *text = memory_checked(json_dumps(value, JSON_COMPACT));
    dcache_add(client, acme_record_key_span(key), span_of(text), RECORD_LIFETIME_MAX_MS, NULL);
    memory_free_secret_text(text);
}

typedef struct announcement {
    dcache_wait wait;
    acme_job *job;
    dcache_result result;
} announcement;

static void on_announced(dcache_wait *wait, dcache_result result) {
    announcement *self = CONTAINER_OF(wait, announcement, wait);
    self->result = result;
    task_defer(&self->job->wake);
}

static dcache_result announce(acme_writer *writer, span key, span value, uint64_t ttl_ms) {
    enum { LONGEST_WAIT_MS = 60000 }; /* `farm.confirm_wait` ends it sooner */
    announcement self = {.wait.done = on_announced, .job = writer->job};
    uint64_t deadline_ms = clock_monotonic_ms() + LONGEST_WAIT_MS;
    self.result = dcache_announce(writer->client, key, value, ttl_ms, &self.wait);
    while (self.result == DCACHE_WAITING && job_wait(writer->job, deadline_ms))
        continue;
    dcache_cancel(&self.wait);
    return self.result;
}

static bool is_stored(dcache_result result, fault *why) {
    if (result == DCACHE_FULL)
        return fault_set(why, "no room for a record; raise `farm.memory`");
    return result != DCACHE_INVALID || fault_set(why, "too large for a record of the farm");
}

bool acme_writer_announce(acme_writer *writer, span key, span value, uint64_t ttl_ms, fault *why) {
    dcache_result result = DCACHE_UNCONFIRMED;
    for (int i = 0; i < ANNOUNCE_TRIES && result == DCACHE_UNCONFIRMED; i++)
        result = announce(writer, key, value, ttl_ms);
    return is_stored(result, why);
}

/* Tries only once: to write again could undo another proxy's newer record. */
bool acme_writer_publish(acme_writer *writer, const acme_record_key *key, json_t *value,
                         fault *why) {
    member_set_number(value, "stamp", MAX(clock_wall_ms(), member_number(value, "stamp") + 1));
    char *text = memory_checked(json_dumps(value, JSON_COMPACT));
    dcache_result result =
        announce(writer, acme_record_key_span(key), span_of(text), RECORD_LIFETIME_MAX_MS);
    memory_free_secret_text(text);
    return is_stored(result, why);
}
