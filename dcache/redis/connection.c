#include "dcache/redis/connection.h"

#include "base/core/memory.h"
#include "base/core/secret_buffer.h"

#include <stdarg.h>

enum { CHECK_MS = 250, IDLE_PING_MS = 1000, REPLY_LIMIT_MS = 2000, READS_PER_TURN = 16 };
enum { RECONNECT_PAUSE_MOST_MS = 2000, WINDOW_LEAST_MS = 1000, WINDOW_LEAST_REPLIES = 8 };

/* More than one, so that a stall of this process is not blamed on Redis. */
enum { LATE_CHECKS_FOR_SLOW = 3 };

#define COMMANDS_MOST_BYTES (16 * MIB)
#define REPLY_MOST_BYTES (16 * MIB)

static redis_command *pop_command(redis_connection *connection) {
    list *first = list_pop_front(&connection->commands);
    if (!first)
        return NULL;
    redis_command *command = CONTAINER_OF(first, redis_command, link);
    connection->command_bytes -= command->text.size;
    return command;
}

static bool is_closed(const redis_connection *connection) {
    return connection->transport.stage == TRANSPORT_CLOSED;
}

static void disconnect(redis_connection *connection) {
    if (connection->reader)
        redisReaderFree(connection->reader);
    connection->reader = NULL;
    redis_transport_disconnect(&connection->transport);
}

static void delay_next_connection(redis_connection *connection) {
    connection->reconnect_pause_ms =
        MIN(MAX(2 * connection->reconnect_pause_ms, CHECK_MS), RECONNECT_PAUSE_MOST_MS);
    connection->reconnect_ms =
        loop_now_ms(connection->owner->loop) + connection->reconnect_pause_ms;
}

/* `format` continues "Redis at HOST:PORT ". Returns false. */
PRINTF_LIKE(3, 4)
static bool fail(redis_connection *connection, redis_health health, const char *format, ...) {
    fault what;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(what.text, sizeof what.text, format, arguments);
    va_end(arguments);
    fault_set(&connection->trouble, "%s at %s %s", connection->owner->title,
              endpoint_format(&connection->transport.where.name).text, what.text);
    disconnect(connection);
    if (health == REDIS_REFUSING)
        delay_next_connection(connection);
    connection->health = health;
    for (redis_command *command; (command = pop_command(connection));)
        connection->owner->replied(connection, command, NULL);
    connection->owner->health_changed(connection);
    return false;
}

static bool fail_unreachable(redis_connection *connection, const char *cause) {
    return fail(connection, REDIS_UNREACHABLE, "is unreachable: %s", cause);
}

/* In TLS 1.3 a server refuses a client's certificate after the handshake, so in place of the reply
 * to the greeting. A server that expects TLS just hangs up on a greeting in the clear. */
static bool fail_transport(redis_connection *connection) {
    const redis_transport *transport = &connection->transport;
    bool is_greeting = connection->reader && connection->greetings_left > 0;
    if (transport->is_tls_fault && (is_greeting || !connection->reader))
        return fail(connection, REDIS_REFUSING, "fails TLS: %s (see %s)", transport->failure.text,
                    connection->owner->tls_key);
    bool may_want_tls = is_greeting && !transport->stream.tls;
    return fail(connection, REDIS_UNREACHABLE, "is unreachable: %s%s", transport->failure.text,
                may_want_tls ? " (if it expects TLS, write rediss://)" : "");
}

#if HIREDIS_MAJOR >= 1
typedef size_t item_count;
#else
typedef int item_count;
#endif

/* hiredis would allocate, and later walk, as many items as an array claims to have. */
static void *build_array(const redisReadTask *reading, item_count count) {
    redis_connection *connection = reading->privdata;
    connection->reply_bytes += MIN((size_t)count, REPLY_MOST_BYTES) * sizeof(void *);
    return connection->reply_bytes > REPLY_MOST_BYTES
               ? NULL
               : connection->library_builders->createArray(reading, count);
}

static void start_reader(redis_connection *connection) {
    connection->reader = memory_checked(redisReaderCreate());
    connection->library_builders = connection->reader->fn;
    connection->builders = *connection->library_builders;
    connection->builders.createArray = build_array;
    connection->reader->fn = &connection->builders;
    connection->reader->privdata = connection;
    connection->reply_bytes = 0;
}

static void greet(redis_connection *connection) {
    redis_connection_owner *owner = connection->owner;
    buffer greeting = {0};
    connection->greetings_left = redis_account_greet(&owner->account, &greeting) + 1;
    buffer_append_secret(&greeting, owner->needs_master ? SPAN("*1\r\n$4\r\nROLE\r\n")
                                                        : SPAN("*1\r\n$4\r\nPING\r\n"));
    redis_transport_write_secret(&connection->transport, buffer_span(&greeting));
    buffer_free_secret(&greeting);
}

/* False until the transport is open. */
static bool go_on_connecting(redis_connection *connection) {
    io_status status = redis_transport_connect(&connection->transport);
    if (status != IO_OK)
        return status == IO_FAILED && fail_transport(connection);
    start_reader(connection);
    connection->connection_id = ++connection->owner->connections_made;
    connection->quiet_since_ms = loop_now_ms(connection->owner->loop);
    greet(connection);
    task_defer(&connection->task);
    return true;
}

static void connect_again(redis_connection *connection) {
    connection->must_reconnect = false;
    connection->quiet_since_ms = loop_now_ms(connection->owner->loop);
    go_on_connecting(connection);
}

static bool fail_login(redis_connection *connection, span error) {
    if (span_starts_with(error, SPAN("NOAUTH")))
        return fail(connection, REDIS_REFUSING, "refuses this node: it wants a password; set %s",
                    connection->owner->password_key);
    return fail(connection, REDIS_REFUSING, "refuses this node: %.*s", SPAN_ARG(error));
}

static bool take_greeting(redis_connection *connection, const redisReply *reply) {
    if (redis_reply_error(reply).size > 0)
        return fail_login(connection, redis_reply_error(reply));
    if (--connection->greetings_left > 0)
        return true;
    if (connection->owner->needs_master) {
        if (!span_equal(redis_reply_text(redis_reply_item(reply, 0)), SPAN("master")))
            return fail(connection, REDIS_REFUSING,
                        "is not a master, though the Sentinels name it");
        connection->is_replica = false;
    }
    if (!connection->is_replica)
        connection->reconnect_pause_ms = 0;
    connection->health = REDIS_UP;
    connection->late_checks = 0;
    LIST_EACH (each, &connection->commands)
        buffer_append(byte_stream_output(&connection->transport.stream),
                      CONTAINER_OF(each, redis_command, link)->text);
    connection->owner->health_changed(connection);
    return true;
}

static bool is_late(const redis_connection *connection, const redis_command *command) {
    return loop_now_ms(connection->owner->loop) - command->sent_ms > *connection->owner->prompt_ms;
}

/* Delays only ever add to a reply's time, so the quickest of several shows the distance. Replies
 * that came together count as one, since one stall holds them all up. */
static void note_round_trip(redis_connection *connection, const redis_command *command) {
    uint64_t now_ms = loop_now_ms(connection->owner->loop), took_ms = now_ms - command->sent_ms;
    if (connection->window_replies == 0) {
        connection->quickest_ms = took_ms;
        connection->window_ends_ms = now_ms + WINDOW_LEAST_MS;
    }
    connection->quickest_ms = MIN(connection->quickest_ms, took_ms);
    if (command->sent_ms >= connection->counted_ms) {
        connection->counted_ms = now_ms;
        connection->window_replies++;
    }
    if (connection->window_replies >= WINDOW_LEAST_REPLIES &&
        now_ms >= connection->window_ends_ms) {
        connection->round_trip_ms = connection->quickest_ms;
        connection->window_replies = 0;
    }
}

static void note_role(redis_connection *connection, const redis_command *command,
                      const redisReply *reply) {
    if (redis_reply_error_has(reply, "READONLY") || redis_reply_error_has(reply, "MASTERDOWN")) {
        connection->is_replica = connection->must_reconnect = true;
    } else if (command->always_writes && redis_reply_is_good(reply)) {
        connection->is_replica = connection->must_reconnect = false;
        connection->reconnect_pause_ms = 0;
    }
}

static bool take_reply(redis_connection *connection, const redisReply *reply) {
    if (connection->greetings_left > 0)
        return take_greeting(connection, reply);
    if (connection->published &&
        span_equal(redis_reply_text(redis_reply_item(reply, 0)), SPAN("message"))) {
        connection->published(connection, redis_reply_text(redis_reply_item(reply, 2)));
        return true;
    }
    redis_command *command = pop_command(connection);
    if (!command)
        return fail_unreachable(connection, "it sent a reply to no command");
    connection->had_late_reply = is_late(connection, command);
    if (!connection->had_late_reply)
        connection->late_checks = 0;
    note_round_trip(connection, command);
    note_role(connection, command, reply);
    connection->owner->replied(connection, command, reply);
    return true;
}

static bool take_input(redis_connection *connection) {
    connection->quiet_since_ms = loop_now_ms(connection->owner->loop);
    buffer *input = byte_stream_input(&connection->transport.stream);
    span bytes = buffer_span(input);
    bool is_sound = redisReaderFeed(connection->reader, bytes.data, bytes.size) == REDIS_OK;
    bool has_newline = span_has(bytes, '\n');
    connection->reply_bytes += bytes.size;
    buffer_consume(input, bytes.size);
    while (is_sound && connection->reply_bytes <= REPLY_MOST_BYTES) {
        /* Every reply ends with a newline, so parsing waits for one. Otherwise hiredis would search
         * a long line from its start each time. */
        if (!has_newline)
            return true;
        void *reply;
        if (redisReaderGetReply(connection->reader, &reply) != REDIS_OK)
            break;
        if (!reply)
            return true;
        connection->reply_bytes = 0;
        connection->reply = reply;
        is_sound = take_reply(connection, reply);
        freeReplyObject(redis_connection_keep_reply(connection));
    }
    return connection->reader &&
           fail_unreachable(connection, connection->reply_bytes > REPLY_MOST_BYTES
                                            ? "it sent a reply of more than 16MiB"
                                            : "it does not speak Redis's protocol");
}

redisReply *redis_connection_keep_reply(redis_connection *connection) {
    redisReply *reply = connection->reply;
    connection->reply = NULL;
    return reply;
}

/* False unless the connection is open afterwards. */
static bool receive(redis_connection *connection) {
    if (!connection->reader)
        return !is_closed(connection) && go_on_connecting(connection);
    for (int i = 0; i < READS_PER_TURN; i++) {
        io_status status = redis_transport_fill(&connection->transport);
        if (status != IO_OK)
            return status == IO_WAIT || fail_transport(connection);
        if (!take_input(connection))
            return false;
    }
    task_defer(&connection->task);
    return true;
}

static void on_task(loop_task *self) {
    redis_connection *connection = CONTAINER_OF(self, redis_connection, task);
    if (receive(connection) && redis_transport_flush(&connection->transport) == IO_FAILED)
        fail_transport(connection);
}

static void note_lateness(redis_connection *connection) {
    bool is_overdue =
        !list_is_empty(&connection->commands) &&
        is_late(connection, CONTAINER_OF(connection->commands.next, redis_command, link));
    connection->late_checks += is_overdue || connection->had_late_reply;
    connection->had_late_reply = false;
}

/* Behind a floating address, an open connection stays with the server that a failover has made a
 * replica. Only a new one reaches its successor, as it does when a name has moved. The unanswered
 * commands are sent again there, which is safe because each may run twice. */
static void reconnect(redis_connection *connection) {
    delay_next_connection(connection);
    connection->health = REDIS_UNTRIED;
    disconnect(connection);
    connect_again(connection);
}

static void on_check(loop_timer *self) {
    redis_connection *connection = CONTAINER_OF(self, redis_connection, check);
    timer_set(self, CHECK_MS);
    bool may_connect = loop_now_ms(self->loop) >= connection->reconnect_ms;
    if (is_closed(connection)) {
        if (may_connect)
            connect_again(connection);
        return;
    }

    /* If it was this process that stalled, the reply is already in the socket, so read before
     * giving up. */
    connection->transport.stream.sock.watch.readable = true;
    receive(connection);
    if (is_closed(connection))
        return;
    task_defer(&connection->task);
    note_lateness(connection);
    uint64_t quiet_ms = loop_now_ms(connection->owner->loop) - connection->quiet_since_ms;
    bool is_awaited = !connection->reader || connection->greetings_left > 0 ||
                      !list_is_empty(&connection->commands);
    if (is_awaited && quiet_ms >= REPLY_LIMIT_MS)
        fail(connection, REDIS_UNREACHABLE, "is unreachable: it timed out after 2s; %s",
             redis_transport_delay(&connection->transport));
    else if ((connection->must_reconnect || connection->transport.has_moved) && may_connect)
        reconnect(connection);
    else if (!is_awaited && quiet_ms >= IDLE_PING_MS)
        redis_connection_send(connection,
                              redis_command_create(&(redis_request){.words = {SPAN("PING")}}));
}

void redis_connection_open(redis_connection *connection, redis_connection_owner *owner,
                           const redis_location *where, void *context) {
    *connection = (redis_connection){.owner = owner, .context = context};
    list_init(&connection->commands);
    task_init(&connection->task, owner->loop, on_task);
    redis_transport_init(&connection->transport, &owner->account, where, &connection->task);
    timer_init(&connection->check, owner->loop, on_check);
    timer_set(&connection->check, 0);
}

void redis_connection_close(redis_connection *connection) {
    if (connection->health == REDIS_UP)
        redis_transport_flush(&connection->transport);
    disconnect(connection);
    redis_transport_free(&connection->transport);
    for (redis_command *command; (command = pop_command(connection));) {
        command->done = NULL;
        redis_command_finish(command, (redis_outcome){0});
    }
    task_cancel(&connection->task);
    timer_stop(&connection->check);
}

void redis_connection_abandon(redis_connection *connection) {
    fail_unreachable(connection, "this node has left it");
}

bool redis_connection_is_slow(const redis_connection *connection) {
    return connection->health == REDIS_UP && connection->late_checks >= LATE_CHECKS_FOR_SLOW;
}

bool redis_connection_has_room(const redis_connection *connection) {
    return !redis_connection_is_failing(connection) &&
           connection->command_bytes < COMMANDS_MOST_BYTES;
}

void redis_connection_send(redis_connection *connection, redis_command *command) {
    if (connection->health == REDIS_UP) {
        if (list_is_empty(&connection->commands))
            connection->quiet_since_ms = loop_now_ms(connection->owner->loop);
        buffer_append(byte_stream_output(&connection->transport.stream), command->text);
        task_defer(&connection->task);
    }
    command->sent_ms = loop_now_ms(connection->owner->loop);
    list_push_back(&connection->commands, &command->link);
    connection->command_bytes += command->text.size;
}

void redis_connection_disown(redis_connection *connection, const void *command_owner) {
    LIST_EACH (each, &connection->commands) {
        redis_command *command = CONTAINER_OF(each, redis_command, link);
        if (command->owner == command_owner)
            command->done = NULL;
    }
}
