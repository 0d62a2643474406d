/* The web application behind the demo and the drills. */
#include "base/core/memory.h"
#include "base/http/http1_reader.h"
#include "base/http/http1_writer.h"
#include "base/net/acceptor.h"
#include "base/net/buffered_socket.h"
#include "base/net/socket.h"
#include "cli/commands/declarations.h"

#include <inttypes.h>

enum { READ_SIZE = 16 * 1024, IDLE_TIMEOUT_MS = 120 * 1000 };

typedef struct origin_settings {
    endpoint listen;
} origin_settings;

static const flag flags[] = {
    {"listen", FLAG_ENDPOINT, offsetof(origin_settings, listen), "ADDR",
     "The numeric address to serve plain HTTP on.", .required = true},
};

typedef struct origin {
    acceptor listener;
    event_loop *loop;
    uint64_t replies;
} origin;

typedef struct peer {
    origin *server;
    loop_task task;
    loop_timer idle;
    buffered_socket sock;
    memory_arena arena;
    http1_reader reader;
    http_head request;
    bool has_head, is_last;
} peer;

static span describe_request(peer *client) {
    const http_fields *fields = &client->request.fields;
    span session = http_fields_get(fields, HTTP_TLSFARM_SESSION);
    span source = http_fields_get(fields, HTTP_X_FORWARDED_FOR);
    return arena_printf(&client->arena,
                        "Hello from the origin behind tlsfarm. This is its reply number %" PRIu64
                        ".\nYour address: %.*s\nYour TLS session: %.*s\n"
                        "Ask for /cached to see the object cache at work.\n",
                        client->server->replies, SPAN_ARG(source), SPAN_ARG(session));
}

static void reply(peer *client) {
    client->server->replies++;
    bool is_cacheable = span_starts_with(client->request.target, SPAN("/cached"));
    span body = is_cacheable ? arena_printf(&client->arena,
                                            "This is the origin's reply number %" PRIu64
                                            ". Each proxy keeps its copy for an hour.\n",
                                            client->server->replies)
                             : describe_request(client);

    buffer *out = &client->sock.out;
    http1_write_response(out, &(http_head){.status = 200});
    http1_write_field(out, SPAN("Content-Type"), SPAN("text/plain; charset=utf-8"));
    http1_write_field(out, SPAN("Cache-Control"),
                      is_cacheable ? SPAN("max-age=3600") : SPAN("no-store"));
    http1_end_head(out, body.size);
    if (!span_equal(client->request.method, SPAN("HEAD")))
        buffer_append(out, body);
}

static void await_request(peer *client) {
    static const http1_limits limits = {128 * KIB, 1000, 64 * KIB};
    arena_free(&client->arena);
    client->has_head = false;
    http1_reader_start_request(&client->reader, &limits, &client->arena);
    timer_set(&client->idle, IDLE_TIMEOUT_MS);
}

/* HTTP1_END once a whole request has been read; its body is dropped. */
static http1_status read_request(peer *client) {
    http1_status status = HTTP1_OK;
    if (!client->has_head) {
        status = http1_read_head(&client->reader, &client->sock.in, &client->request);
        client->has_head = status == HTTP1_OK;
    }
    span bytes;
    while (status == HTTP1_OK &&
           (status = http1_read_body(&client->reader, &client->sock.in, &bytes)) == HTTP1_OK)
        http1_consume_body(&client->reader, &client->sock.in, bytes.size);
    return status;
}

static io_status step(peer *client) {
    io_status flushed = buffered_socket_flush(&client->sock);
    if (flushed != IO_OK)
        return flushed;
    if (client->is_last)
        return IO_END;

    http1_status status = read_request(client);
    if (status == HTTP1_MORE)
        return buffered_socket_fill(&client->sock, READ_SIZE);
    if (status != HTTP1_END)
        return IO_FAILED;
    reply(client);
    client->is_last = !client->reader.keep_alive;
    await_request(client);
    return IO_OK;
}

static void close_peer(peer *client) {
    task_cancel(&client->task);
    timer_stop(&client->idle);
    buffered_socket_close(&client->sock);
    arena_free(&client->arena);
    free(client);
}

static void serve(loop_task *task) {
    peer *client = CONTAINER_OF(task, peer, task);
    io_status status = step(client);
    if (status == IO_OK)
        task_defer(task);
    else if (status != IO_WAIT)
        close_peer(client);
}

static void expire(loop_timer *idle) {
    close_peer(CONTAINER_OF(idle, peer, idle));
}

static void admit(acceptor *listener, int fd, const address *from) {
    (void)from;
    peer *client = NEW(peer);
    client->server = CONTAINER_OF(listener, origin, listener);
    task_init(&client->task, client->server->loop, serve);
    timer_init(&client->idle, client->server->loop, expire);
    await_request(client);
    if (!buffered_socket_open(&client->sock, fd, &client->task))
        close_peer(client);
}

static exit_status run(const void *given, option_texts operands) {
    (void)operands;
    const origin_settings *settings = given;
    address at;
    if (!address_from_host(&at, span_of(settings->listen.host), settings->listen.port))
        return command_misused("--listen needs a numeric address");
    fault why;
    int fd = socket_listen(&at, &why);
    if (fd < 0)
        return command_failed("%s", why.text);

    origin server = {.loop = loop_create()};
    acceptor_open(&server.listener, server.loop, fd, admit);
    loop_run(server.loop); /* until a signal ends the process */
    return EXIT_DONE;
}

const command sample_origin_command = {
    "sample-origin",
    "run the origin of the demo and the drills",
    "Answers every request. Paths under /cached may be cached; no others may.",
    .usage = {"--listen ADDR"},
    .hidden = true,
    COMMAND_FLAGS(origin_settings, flags),
    .run = run,
};
