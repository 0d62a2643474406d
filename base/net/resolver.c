#include "base/net/resolver.h"

#include "base/core/memory.h"
#include "base/system/thread.h"
#include "base/telemetry/log.h"

#include <netdb.h>

/* A name that has never resolved is tried again this soon, whatever the interval. */
enum { FIRST_ANSWER_RETRY_MS = 1000 };

/* A count of the look-ups' threads in the whole process, and how long one over the bound waits. */
static atomic_size_t running_count;
enum { MOST_RUNNING = 64, TURN_WAIT_MS = 20 };

/* getaddrinfo cannot be interrupted, so a look-up may outlive its watch, and then frees itself. */
typedef struct lookup {
    pthread_mutex_t lock;
    loop_task *done; /* NULL once the watch has stopped */
    bool finished, succeeded;
    endpoint name;
    resolved answer;
    fault why;
} lookup;

struct name_watch {
    loop_task task;
    loop_timer again;
    endpoint name;
    uint64_t interval_ms;
    name_watch_function *changed;
    void *context;
    lookup *running;
    pthread_t thread;
    address *last;
    size_t last_count;
    bool has_tried, failing;
    fault problem; /* while failing */
};

static int address_order(const void *left, const void *right) {
    span a = address_host_bytes(left), b = address_host_bytes(right);
    return a.size != b.size ? (int)a.size - (int)b.size : memcmp(a.data, b.data, a.size);
}

static bool resolve_numeric(const endpoint *name, resolved *out) {
    out->count = address_from_host(&out->items[0], span_of(name->host), name->port) ? 1 : 0;
    return out->count > 0;
}

bool resolver_lookup(const endpoint *name, resolved *out, fault *why) {
    if (name->is_unix)
        return fault_set(why, "unix:%s is not a network address; write HOST:PORT", name->host);
    if (resolve_numeric(name, out))
        return true;

    struct addrinfo hints = {.ai_socktype = SOCK_STREAM}, *answers;
    int error = getaddrinfo(name->host, NULL, &hints, &answers);
    if (error)
        return fault_set(why, "cannot resolve %s: %s", name->host, gai_strerror(error));
    for (struct addrinfo *one = answers; one && out->count < RESOLVED_MAX; one = one->ai_next) {
        address found = address_from_socket(one->ai_addr);
        address_set_port(&found, name->port);
        size_t i = 0;
        while (i < out->count && !address_equal(&out->items[i], &found))
            i++;
        if (i == out->count)
            out->items[out->count++] = found;
    }
    freeaddrinfo(answers);
    qsort(out->items, out->count, sizeof(address), address_order);
    return true;
}

static void *lookup_run(void *argument) {
    lookup *job = argument;
    job->succeeded = resolver_lookup(&job->name, &job->answer, &job->why);
    running_count--;
    pthread_mutex_lock(&job->lock);
    bool wanted = job->done != NULL;
    job->finished = true;
    if (wanted)
        task_post(job->done);
    pthread_mutex_unlock(&job->lock);
    if (!wanted)
        free(job);
    return NULL;
}

static void name_watch_ask(loop_timer *again) {
    name_watch *follower = CONTAINER_OF(again, name_watch, again);
    if (running_count >= MOST_RUNNING) {
        timer_set(again, TURN_WAIT_MS);
        return;
    }
    running_count++;
    follower->running = NEW(lookup);
    pthread_mutex_init(&follower->running->lock, NULL);
    follower->running->done = &follower->task;
    follower->running->name = follower->name;
    follower->thread = thread_start("dns", lookup_run, follower->running);
}

static void name_watch_report(name_watch *follower, const resolved *answer) {
    bool same = answer->count == follower->last_count;
    for (size_t i = 0; same && i < answer->count; i++)
        same = address_equal(&answer->items[i], &follower->last[i]);
    if (same)
        return;
    free(follower->last);
    follower->last = memory_copy(answer->items, answer->count * sizeof(address));
    follower->last_count = answer->count;
    follower->changed(follower->context, answer);
}

static void name_watch_take_answer(name_watch *follower) {
    lookup *job = follower->running;
    pthread_join(follower->thread, NULL);
    follower->running = NULL;
    if (!job->succeeded && !follower->failing)
        log_warning("%s; %s", job->why.text,
                    follower->last ? "keeping its last addresses" : "trying again");
    if (job->succeeded && follower->failing)
        log_info("%s resolves again", job->name.host);
    follower->failing = !job->succeeded;
    follower->problem = job->why;

    bool never_resolved = !job->succeeded && !follower->last;
    timer_set(&follower->again, never_resolved ? MIN(follower->interval_ms, FIRST_ANSWER_RETRY_MS)
                                               : follower->interval_ms);
    if (job->succeeded)
        name_watch_report(follower, &job->answer);
    free(job);
}

static void name_watch_run(loop_task *task) {
    name_watch *follower = CONTAINER_OF(task, name_watch, task);
    resolved numeric;
    if (follower->running) {
        follower->has_tried = true;
        name_watch_take_answer(follower);
    } else if (resolve_numeric(&follower->name, &numeric)) {
        follower->has_tried = true;
        name_watch_report(follower, &numeric);
    } else {
        name_watch_ask(&follower->again);
    }
}

name_watch *name_watch_start(event_loop *loop, const endpoint *name, uint64_t interval_ms,
                             name_watch_function *changed, void *context) {
    name_watch *follower = NEW(name_watch);
    *follower = (name_watch){
        .name = *name, .interval_ms = interval_ms, .changed = changed, .context = context};
    task_init(&follower->task, loop, name_watch_run);
    timer_init(&follower->again, loop, name_watch_ask);
    task_defer(&follower->task);
    return follower;
}

bool name_watch_has_tried(const name_watch *follower) {
    return follower->has_tried;
}

const char *name_watch_problem(const name_watch *follower) {
    return follower->failing ? follower->problem.text : NULL;
}

void name_watch_stop(name_watch *follower) {
    lookup *job = follower->running;
    if (job) {
        pthread_mutex_lock(&job->lock);
        bool finished = job->finished;
        job->done = NULL;
        pthread_mutex_unlock(&job->lock);
        if (finished) {
            pthread_join(follower->thread, NULL);
            free(job);
        } else {
            pthread_detach(follower->thread);
        }
    }
    task_cancel(&follower->task);
    timer_stop(&follower->again);
    free(follower->last);
    free(follower);
}
