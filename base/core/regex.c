#include "base/core/regex.h"

#include "base/core/memory.h"

#define PCRE2_CODE_UNIT_WIDTH 8
#include <pcre2.h>
#include <pthread.h>
#include <time.h>

/* A few milliseconds of backtracking, and room for a repeated group over the longest target. */
enum { MOST_STEPS = 200000, FIRST_STACK_KIB = 32, MOST_STACK_KIB = 1024, MOST_HEAP_KIB = 8192 };

/* PCRE2 counts steps afresh at each place where a match could begin. So one call may take
 * MOST_STEPS at only so many places, and the calls for one subject have a limit on their time. */
enum { PLACES_PER_CALL = 16, MOST_CPU_US = 20000 };

struct regex {
    pcre2_code *code;
    char *pattern;
    bool is_jit;
    bool is_anchored; /* a match can begin only at the start */
};

/* What PCRE2 needs for a match. Each thread makes its own on first use. */
typedef struct matcher {
    pcre2_match_data *data;
    pcre2_match_context *limits;
    pcre2_jit_stack *stack;
} matcher;

static _Thread_local matcher thread_matcher;
static pthread_key_t matcher_key;

static void matcher_free(void *ended) {
    matcher *self = ended;
    pcre2_match_data_free(self->data);
    pcre2_match_context_free(self->limits);
    pcre2_jit_stack_free(self->stack);
    *self = (matcher){0};
}

static void create_matcher_key(void) {
    ASSERT(pthread_key_create(&matcher_key, matcher_free) == 0);
}

static void matcher_init(matcher *self) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    self->data = memory_checked(pcre2_match_data_create(REGEX_GROUPS, NULL));
    self->limits = memory_checked(pcre2_match_context_create(NULL));
    pcre2_set_match_limit(self->limits, MOST_STEPS);
    pcre2_set_heap_limit(self->limits, MOST_HEAP_KIB);
    /* If this fails, PCRE2 uses 32 KiB of the thread's own stack. */
    self->stack = pcre2_jit_stack_create(FIRST_STACK_KIB * KIB, MOST_STACK_KIB * KIB, NULL);
    pcre2_jit_stack_assign(self->limits, NULL, self->stack);
    pthread_once(&once, create_matcher_key);
    pthread_setspecific(matcher_key, self);
}

regex *regex_compile(span pattern, fault *why) {
    int error;
    PCRE2_SIZE offset;
    /* With (*UTF), a subject that is not UTF-8 would have undefined results. */
    uint32_t options = PCRE2_DOTALL | PCRE2_NEVER_UTF | PCRE2_USE_OFFSET_LIMIT;
    pcre2_code *code =
        pcre2_compile((PCRE2_SPTR)pattern.data, pattern.size, options, &error, &offset, NULL);
    if (!code) {
        PCRE2_UCHAR message[160];
        pcre2_get_error_message(error, message, sizeof message);
        fault_set(why, "%s, at character %zu of the regex", (const char *)message,
                  MIN(offset + 1, pattern.size));
        return NULL;
    }
    size_t jit_size = 0;
    if (pcre2_jit_compile(code, PCRE2_JIT_COMPLETE) == 0)
        pcre2_pattern_info(code, PCRE2_INFO_JITSIZE, &jit_size);
    pcre2_pattern_info(code, PCRE2_INFO_ALLOPTIONS, &options);
    regex *compiled = NEW(regex);
    *compiled = (regex){code, memory_copy(pattern.data, pattern.size), jit_size > 0,
                        options & PCRE2_ANCHORED};
    return compiled;
}

void regex_free(regex *compiled) {
    pcre2_code_free(compiled->code);
    free(compiled->pattern);
    free(compiled);
}

const char *regex_pattern(const regex *compiled) {
    return compiled->pattern;
}

unsigned regex_group_count(const regex *compiled) {
    uint32_t count = 0;
    pcre2_pattern_info(compiled->code, PCRE2_INFO_CAPTURECOUNT, &count);
    return count;
}

static void take_groups(const matcher *self, size_t count, const char *subject,
                        regex_groups *groups) {
    const PCRE2_SIZE *offsets = pcre2_get_ovector_pointer(self->data);
    *groups = (regex_groups){0};
    for (size_t i = 0; i < count; i++) {
        PCRE2_SIZE start = offsets[2 * i], end = offsets[2 * i + 1];
        if (start != PCRE2_UNSET && start <= end)
            groups->items[i] = span_make(subject + start, end - start);
    }
}

/* Unlike the time of day, this cannot make a busy host give up on a harmless subject. */
static uint64_t thread_cpu_us(void) {
    struct timespec used;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &used);
    return (uint64_t)used.tv_sec * 1000000 + (uint64_t)used.tv_nsec / 1000;
}

/* This and the next two return what pcre2_match does. */
static int search_from(const matcher *self, const regex *compiled, span subject, size_t start) {
    return (compiled->is_jit ? pcre2_jit_match : pcre2_match)(
        compiled->code, (PCRE2_SPTR)subject.data, subject.size, start, 0, self->data, self->limits);
}

static int search_in_parts(const matcher *self, const regex *compiled, span subject) {
    uint64_t deadline_us = thread_cpu_us() + MOST_CPU_US;
    int count = PCRE2_ERROR_NOMATCH;
    for (size_t start = 0; start <= subject.size && count == PCRE2_ERROR_NOMATCH;
         start += PLACES_PER_CALL) {
        pcre2_set_offset_limit(self->limits, start + PLACES_PER_CALL - 1);
        count = thread_cpu_us() < deadline_us ? search_from(self, compiled, subject, start)
                                              : PCRE2_ERROR_MATCHLIMIT;
    }
    pcre2_set_offset_limit(self->limits, PCRE2_UNSET);
    return count;
}

/* Nearly every subject needs so few steps at each place that one call can do all of it. */
static int search_many_places(const matcher *self, const regex *compiled, span subject) {
    pcre2_set_match_limit(self->limits,
                          (uint32_t)((size_t)MOST_STEPS * PLACES_PER_CALL / subject.size));
    int count = search_from(self, compiled, subject, 0);
    pcre2_set_match_limit(self->limits, MOST_STEPS);
    return count == PCRE2_ERROR_MATCHLIMIT ? search_in_parts(self, compiled, subject) : count;
}

regex_result regex_match(const regex *compiled, span subject, regex_groups *groups) {
    matcher *self = &thread_matcher;
    if (!self->data)
        matcher_init(self);
    subject.data = subject.data ? subject.data : "";
    int count = compiled->is_anchored || subject.size <= PLACES_PER_CALL
                    ? search_from(self, compiled, subject, 0)
                    : search_many_places(self, compiled, subject);
    if (count < 0)
        return count == PCRE2_ERROR_NOMATCH ? REGEX_NO_MATCH : REGEX_GAVE_UP;
    if (groups) /* a count of 0 means that there are more groups than were asked for */
        take_groups(self, count > 0 ? (size_t)count : REGEX_GROUPS, subject.data, groups);
    return REGEX_MATCH;
}
