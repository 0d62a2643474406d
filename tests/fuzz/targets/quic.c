/* A worker's HTTP/3, against a client that holds the keys: any datagram, and any frames at each
 * level of encryption. Nothing may abort, and no request may be left behind. */
#include "cli/testbed/certificate.h"
#include "proxy/tls/service.h"
#include "tests/fuzz/fence.h"
#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/proxy_rig.h"
#include "tests/fuzz/quic_client.h"

#include <stdlib.h>
#include <unistd.h>

enum { TURNS_PER_STEP = 4, MOST_ORIGIN_CALLS = 16 };

static const char configuration[] =
    "workers: 1\n"
    "proxy:\n"
    "  listen: {address: '192.0.2.1:443', http3: true}\n"
    "  cache: {memory: 16MiB}\n"
    "  limits: {header_size: 2KiB, header_count: 24, target_length: 1KiB, streams: 6, resets: 8}\n"
    "  sites:\n"
    "    - cert: cert.pem\n"
    "      key: key.pem\n"
    "      origins: http://192.0.2.2\n"
    "      routes:\n"
    "        - {exact: /, respond: {status: 200, body: hello}}\n"
    "        - {exact: /index.html, respond: {status: 200, file: large.txt}}\n";

static worker *rig;
static int origin_calls[MOST_ORIGIN_CALLS];
static size_t origin_call_count;

/* The origin takes what it is sent, and answers only when the script says. */
static bool answer_call(int fd) {
    if (origin_call_count == MOST_ORIGIN_CALLS)
        return false;
    origin_calls[origin_call_count++] = fd;
    return true;
}

static void count_turn(loop_task *task) {
    static unsigned turns;
    if (++turns % TURNS_PER_STEP == 0)
        loop_stop(task->loop);
    else
        task_defer(task);
}

static void run_worker(void *client) {
    (void)client;
    loop_task counter;
    task_init(&counter, rig->loop, count_turn);
    task_defer(&counter);
    loop_run(rig->loop);
}

static void add_parameters(void *client, span bytes) {
    quic_client_add_parameters(client, bytes);
}

static void advance(void *client, span unused) {
    (void)unused;
    quic_client_advance(client);
}

static void connect_whole(void *client, span unused) {
    (void)unused;
    for (int flight = 0; flight < 2; flight++) {
        quic_client_advance(client);
        run_worker(client);
    }
}

static void send_initial(void *client, span frames) {
    quic_client_send(client, QUIC_INITIAL, frames);
}

static void send_handshake(void *client, span frames) {
    quic_client_send(client, QUIC_HANDSHAKE, frames);
}

static void send_frames(void *client, span frames) {
    quic_client_send(client, QUIC_APPLICATION, frames);
}

static void send_datagram(void *client, span bytes) {
    quic_client_send_datagram(client, bytes, false);
}

static void send_unsealed(void *client, span bytes) {
    quic_client_send_datagram(client, bytes, true);
}

static void write_stream(void *client, span bytes) {
    uint8_t id = fuzz_digit(&bytes) % 64;
    quic_client_write(client, id, bytes, false);
}

static void end_stream(void *client, span bytes) {
    uint8_t id = fuzz_digit(&bytes) % 64;
    quic_client_write(client, id, bytes, true);
}

static void acknowledge(void *client, span bytes) {
    quic_client_acknowledge(client, fuzz_digit(&bytes));
}

static void move(void *client, span bytes) {
    quic_client_move(client, 1234 + fuzz_digit(&bytes) % 8);
}

static void update_keys(void *client, span unused) {
    (void)unused;
    quic_client_update_keys(client);
}

static void skip_time(void *client, span bytes) {
    (void)client;
    fence_skip_time(UINT64_C(1) << fuzz_digit(&bytes) % 18);
}

static void drain(void *client, span unused) {
    (void)client, (void)unused;
    clients_drain(&rig->server);
}

static void origin_says(void *client, span bytes) {
    (void)client;
    if (origin_call_count > 0)
        send(origin_calls[origin_call_count - 1], bytes.data, bytes.size, MSG_NOSIGNAL);
}

static void end_run(quic_client *client) {
    proxy_rig_reset(rig);
    rig->server.is_draining = false;
    quic_client_free(client);
    while (origin_call_count > 0)
        close(origin_calls[--origin_call_count]);
}

static quic_client *new_client(void) {
    run_worker(NULL); /* so that the loop knows the time, which a reset moves on */
    return quic_client_create(&server_options_now(&rig->server)->listeners.items[0].at);
}

static void prepare(void) {
    static const char large[30000];
    fault why;
    fence_write_file("large.txt", span_make(large, sizeof large));
    char *cert_path = strdup(fence_path("cert.pem")); /* OpenSSL's own calls pass the fence by */
    ASSERT(certificate_make(cert_path, fence_path("key.pem"), &why));
    free(cert_path);
    fence_answer_calls(answer_call);
    rig = proxy_rig_open_with(configuration);
    const settings *loaded =
        CONTAINER_OF(server_settings_of(server_generation_now(&rig->server)), settings, serving);
    rig->parts->tls = tls_service_create(rig->loop, rig->parts->dcache, &loaded->proxy.sessions);
    rig->server.tls =
        tls_worker_create(rig->parts->tls, dcache_client_open(rig->parts->dcache, rig->loop));
    rig->http3 = http3_listener_open(&rig->server, NULL, 0);

    /* If the handshake did not work, no input would reach what lies behind it. */
    proxy_rig_reset(rig);
    quic_client *client = new_client();
    connect_whole(client, SPAN(""));
    quic_client_acknowledge(client, 0);
    ASSERT(quic_client_is_connected(client) && !list_is_empty(&rig->server.clients));
    end_run(client);
}

static void run(memory_arena *arena, span input) {
    static const fuzz_step steps[] = {
        {'p', add_parameters}, {'n', advance},     {'c', connect_whole}, {'i', send_initial},
        {'h', send_handshake}, {'f', send_frames}, {'d', send_datagram}, {'u', send_unsealed},
        {'w', write_stream},   {'e', end_stream},  {'a', acknowledge},   {'m', move},
        {'k', update_keys},    {'t', skip_time},   {'q', drain},         {'o', origin_says},
    };
    quic_client *client = new_client();
    fuzz_play(arena, input, steps, COUNT_OF(steps), client, run_worker);
    end_run(client);
}

const fuzz_target fuzzed = {prepare, run};
