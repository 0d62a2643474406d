/* A load generator for what wrk and h2load cannot do: handshakes of a known kind, hopping between
 * servers, idle connections and a fixed rate. It checks every reply, and prints one line of JSON.
 */
#include "base/core/clock.h"
#include "base/core/memory.h"
#include "tests/bench/tls_load/load.h"

#include <getopt.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <sys/timerfd.h>
#include <unistd.h>

static const char usage[] =
    "Usage: tls-load [OPTION]... IP:PORT...\n"
    "  --mode full|resume|keep|idle   what one operation is (full)\n"
    "  --tls 1.2|1.3                  1.2 resumes by session ID (1.3)\n"
    "  --clients N                    operations at a time (32)\n"
    "  --seconds S, --count N         stop at whichever comes first (2 s)\n"
    "  --rate N                       operations a second; latency counts from when each was due\n"
    "  --host NAME, --path PATH       what to ask for (localhost, /)\n"
    "  --bytes N                      the length of a right answer (1024)\n"
    "It asks for X25519 and AES-128-GCM. With `idle` it holds the connections, after its\n"
    "report, until standard input ends; it fails if the server has closed any by then.\n";

typedef struct pacer {
    load run;
    loop_task task;
    watch alarm; /* a timerfd: the loop's timers count in milliseconds */
    uint64_t client_count, most_operations, duration_us, rate;
    uint64_t started_us, dispatched;
    const char *path;
    int tls_version;
} pacer;

static _Noreturn void refuse(const char *what) {
    fprintf(stderr, "tls-load: %s\n%s", what, usage);
    exit(2);
}

static uint64_t read_number(const char *text) {
    uint64_t number;
    if (!span_to_u64(span_of(text), &number))
        refuse("expected a whole number");
    return number;
}

static size_t read_choice(const char *text, const char *const *choices) {
    for (size_t i = 0; choices[i]; i++)
        if (strcmp(text, choices[i]) == 0)
            return i;
    refuse("no such choice");
}

static void read_option(pacer *self, int letter, const char *value) {
    static const char *const modes[] = {"full", "resume", "keep", "idle", NULL};
    static const char *const versions[] = {"1.2", "1.3", NULL};
    if (letter == 'm')
        self->run.mode = (load_mode)read_choice(value, modes);
    else if (letter == 't')
        self->tls_version = read_choice(value, versions) ? TLS1_3_VERSION : TLS1_2_VERSION;
    else if (letter == 'c')
        self->client_count = read_number(value);
    else if (letter == 's')
        self->duration_us = (uint64_t)(strtod(value, NULL) * 1e6);
    else if (letter == 'n')
        self->most_operations = read_number(value);
    else if (letter == 'r')
        self->rate = read_number(value);
    else if (letter == 'h')
        self->run.host = value;
    else if (letter == 'p')
        self->path = value;
    else if (letter == 'b')
        self->run.body_bytes = read_number(value);
    else
        refuse("no such option");
}

static void read_arguments(pacer *self, int count, char **arguments) {
    static const struct option options[] = {
        {"mode", required_argument, NULL, 'm'},    {"tls", required_argument, NULL, 't'},
        {"clients", required_argument, NULL, 'c'}, {"seconds", required_argument, NULL, 's'},
        {"count", required_argument, NULL, 'n'},   {"rate", required_argument, NULL, 'r'},
        {"host", required_argument, NULL, 'h'},    {"path", required_argument, NULL, 'p'},
        {"bytes", required_argument, NULL, 'b'},   {0},
    };
    for (int letter; (letter = getopt_long(count, arguments, "", options, NULL)) != -1;)
        read_option(self, letter, optarg);
    if (optind == count || self->client_count == 0)
        refuse("it needs a server and a client");
    load *run = &self->run;
    run->servers.items = memory_zeroed((size_t)count, sizeof(address));
    for (int i = optind; i < count; i++) {
        endpoint server;
        fault why;
        if (!endpoint_parse(&server, span_of(arguments[i]), 0, &why) ||
            !address_from_host(&run->servers.items[run->servers.count++], span_of(server.host),
                               server.port))
            refuse("a server is IP:PORT");
    }
}

static SSL_CTX *context_create(int version) {
    SSL_CTX *context = memory_checked(SSL_CTX_new(TLS_client_method()));
    SSL_CTX_set_options(context, SSL_OP_IGNORE_UNEXPECTED_EOF |
                                     (version == TLS1_2_VERSION ? SSL_OP_NO_TICKET : 0));
    SSL_CTX_set_read_ahead(context, 1);
    /* In TLS 1.2 the list must also hold the certificate's curve. */
    const char *groups = version == TLS1_2_VERSION ? "X25519:P-256" : "X25519";
    if (!SSL_CTX_set_min_proto_version(context, version) ||
        !SSL_CTX_set_max_proto_version(context, version) ||
        !SSL_CTX_set1_groups_list(context, groups) ||
        !SSL_CTX_set_ciphersuites(context, "TLS_AES_128_GCM_SHA256") ||
        !SSL_CTX_set_cipher_list(context, "ECDHE+AES128+AESGCM"))
        refuse("this OpenSSL lacks X25519 or AES-128-GCM");
    return context;
}

static bool all_rest(const pacer *self) {
    uint64_t count = 0;
    LIST_EACH (link, &self->run.resting)
        count++;
    return count == self->client_count;
}

static void wake_at(pacer *self, uint64_t due_us) {
    struct itimerspec when = {
        .it_value = {(time_t)(due_us / 1000000), (long)(due_us % 1000000) * 1000}};
    timerfd_settime(self->alarm.fd, TFD_TIMER_ABSTIME, &when, NULL);
}

/* False once the run is over. */
static bool dispatch_due(pacer *self) {
    for (;; self->dispatched++) {
        uint64_t now_us = clock_monotonic_us();
        uint64_t due_us =
            self->rate ? self->started_us + self->dispatched * 1000000 / self->rate : now_us;
        if (self->run.failures > 0 || self->dispatched == self->most_operations ||
            due_us - self->started_us >= self->duration_us)
            return false;
        if (due_us > now_us)
            wake_at(self, due_us);
        if (due_us > now_us || !client_dispatch(&self->run, due_us))
            return true;
    }
}

static void pace(loop_task *task) {
    pacer *self = CONTAINER_OF(task, pacer, task);
    if (self->started_us == 0) {
        if (!all_rest(self))
            return;
        self->started_us = clock_monotonic_us();
    }
    if (!dispatch_due(self) && all_rest(self))
        loop_stop(self->run.loop);
}

static int compare_latencies(const void *a, const void *b) {
    uint32_t first = *(const uint32_t *)a, second = *(const uint32_t *)b;
    return (first > second) - (first < second);
}

static void report(pacer *self) {
    load *run = &self->run;
    double seconds = (double)(clock_monotonic_us() - self->started_us) / 1e6;
    uint32_t none = 0, *latencies = run->operations ? (void *)run->latencies_us.block : &none;
    qsort(latencies, run->operations, sizeof *latencies, compare_latencies);
    printf("{\"operations\": %" PRIu64 ", \"seconds\": %.6f, \"p50_us\": %u, \"p99_us\": %u, "
           "\"failure\": \"%s\"}\n",
           run->operations, seconds, latencies[run->operations / 2],
           latencies[run->operations * 99 / 100], run->failures ? run->first_failure : "");
    fflush(stdout);
}

/* Tells whether every connection lasted. */
static bool hold_connections(load *run) {
    while (getchar() != EOF)
        continue;
    const int *fds = (void *)run->held.block;
    bool lasted = true;
    for (size_t i = 0; i < buffer_size(&run->held) / sizeof *fds; i++) {
        lasted &= poll(&(struct pollfd){.fd = fds[i], .events = POLLRDHUP}, 1, 0) == 0;
        close(fds[i]);
    }
    return lasted;
}

static void run_clients(pacer *self) {
    load *run = &self->run;
    run->loop = loop_create();
    run->pacer = &self->task;
    list_init(&run->resting);
    task_init(&self->task, run->loop, pace);
    if (!watch_open(&self->alarm, timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK), &self->task))
        refuse("no timer to be had");
    client **clients = memory_zeroed(self->client_count, sizeof *clients);
    for (size_t i = 0; i < self->client_count; i++)
        clients[i] = client_create(run, i);

    loop_run(run->loop);
    report(self);

    for (size_t i = 0; i < self->client_count; i++)
        client_destroy(clients[i]);
    free(clients);
    watch_close(&self->alarm);
    task_cancel(&self->task);
    loop_destroy(run->loop);
}

int main(int count, char **arguments) {
    pacer self = {.run = {.host = "localhost", .body_bytes = KIB},
                  .client_count = 32,
                  .most_operations = UINT64_MAX,
                  .duration_us = 2000000,
                  .path = "/",
                  .tls_version = TLS1_3_VERSION};
    load *run = &self.run;
    read_arguments(&self, count, arguments);
    signal(SIGPIPE, SIG_IGN);
    run->context = context_create(self.tls_version);
    bool closes = run->mode == LOAD_FULL || run->mode == LOAD_RESUME;
    buffer_printf(&run->request, "GET %s HTTP/1.1\r\nHost: %s\r\n%s\r\n", self.path, run->host,
                  closes ? "Connection: close\r\n" : "");

    run_clients(&self);
    bool succeeded = run->failures == 0 && (run->mode != LOAD_IDLE || hold_connections(run));

    SSL_CTX_free(run->context);
    buffer_free(&run->request);
    buffer_free(&run->latencies_us);
    buffer_free(&run->held);
    free(run->servers.items);
    return succeeded ? 0 : 1;
}
