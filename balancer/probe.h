/* Runs one health check at a time against one backend: an HTTP call, a TCP connect, or the first
 * and then the second. Belongs to the main loop. */
#pragma once

#include "admin/summary.h"
#include "balancer/health.h"
#include "base/http/http_call.h"
#include "base/net/buffered_socket.h"

typedef struct probe_plan {
    const char *target, *host; /* of the HTTP call; `target` NULL for none */
    address http;
    tls_client *tls; /* NULL unless that is over TLS */
    const char *server_name;
    address connect; /* no address for none */
    bool proxy_protocol;
    uint64_t timeout_ms; /* for each of the two */
} probe_plan;

typedef struct probe_report {
    check_result result;
    double load; /* 0 if none was reported */
    fault why;   /* unless it passed */
    bool connected;
    int error; /* the errno of a TCP connect that failed */
} probe_report;

typedef struct probe probe;

/* Called from the loop, with the probe idle again. It may free the probe. */
typedef void probe_function(probe *self, const probe_report *report);

struct probe {
    probe_function *ended;
    probe_plan plan;
    uint64_t started_ms;
    double load;
    json_t *brief; /* what the last HTTP call's reply said of its node (summary.h); or NULL */
    http_call *call;
    buffered_socket stream;
    int open_error;
    loop_task task;
    loop_timer deadline;
};

void probe_init(probe *check, event_loop *loop, probe_function *ended);

/* The probe is idle. The plan's strings and `tls` need not outlive this call. */
void probe_start(probe *check, const probe_plan *plan);
bool probe_is_running(const probe *check);
void probe_stop(probe *check);
void probe_close(probe *check);
