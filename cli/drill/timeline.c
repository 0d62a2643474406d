#include "cli/drill/timeline.h"

#include "base/core/clock.h"

void timeline_start(timeline *record) {
    *record = (timeline){.lock = PTHREAD_MUTEX_INITIALIZER, .zero_us = clock_monotonic_us()};
}

void timeline_free(timeline *record) {
    buffer_free(&record->samples);
}

uint64_t timeline_now_us(const timeline *record) {
    return clock_monotonic_us() - record->zero_us;
}

static void count_cause(timeline *record, const char *text) {
    failure_cause *cause = record->causes, *end = cause + record->cause_count;
    while (cause < end && strncmp(cause->text, text, sizeof cause->text - 1) != 0)
        cause++;
    if (cause == record->causes + COUNT_OF(record->causes))
        return;
    if (cause == end) {
        snprintf(cause->text, sizeof cause->text, "%s", text);
        record->cause_count++;
    }
    cause->count++;
}

void timeline_add_request(timeline *record, const request_sample *sample, const char *cause) {
    pthread_mutex_lock(&record->lock);
    buffer_append(&record->samples, span_make(sample, sizeof *sample));
    if (sample->failed)
        count_cause(record, cause);
    pthread_mutex_unlock(&record->lock);
}

void timeline_add_event(timeline *record, const char *text) {
    pthread_mutex_lock(&record->lock);
    ASSERT(record->event_count < COUNT_OF(record->events));
    timeline_event *event = &record->events[record->event_count++];
    event->at_us = timeline_now_us(record);
    snprintf(event->text, sizeof event->text, "%s", text);
    pthread_mutex_unlock(&record->lock);
}

request_samples timeline_requests(const timeline *record) {
    span bytes = buffer_span(&record->samples);
    return (request_samples){(const void *)bytes.data, bytes.size / sizeof(request_sample)};
}
