#include "dcache/redis/connection.h"

#include "base/core/memory.h"
#include "base/net/socket.h"

#include <errno.h>

enum { CHECK_MS = 250, IDLE_PING_MS = 1000, REPLY_LIMIT_MS = 2000, READS_PER_TURN = 16 };
enum { RECONNECT_PAUSE_MOST_MS = 2000, SPAN_LEAST_MS = 1000, SPAN_LEAST_REPLIES = 8 };

/* More than one, so that a stall of this process is not blamed on Redis. */
enum { LATE_CHECKS_FOR_SLOW = 3 };

#define COMMANDS_MOST_BYTES (16 * MIB)
#define REPLY_MOST_BYTES (16 * MIB)

static bool is_failing(const redis_connection *connection) {
    return connection->health == REDIS_UNREACHABLE || connection->health == REDIS_REFUSING;
}

static redis_command *pop_command(redis_connection *connection) {
    list *first = list_pop_front(&connection->commands);
    if (!first)
        return NULL;
    redis_command *command = CONTAINER_OF(first, redis_command, link);
    connection->command_bytes -= command->text.size;
    return command;
}

static void disconnect(redis_connection *connection) {
    if (!connection->reader)
        return;
    redisReaderFree(connection->reader);
    connection->reader = NULL;
    buffered_socket_close(&connection->socket);
}

static void delay_next_connection(redis_connection *connection) {
    connection->reconnect_pause_ms =
        MIN(MAX(2 * connection->reconnect_pause_ms, CHECK_MS), RECONNECT_PAUSE_MOST_MS);
    connection->reconnect_ms =
        loop_now_ms(connection->owner->loop) + connection->reconnect_pause_ms;
}

/* Returns false. */
static bool fail(redis_connection *connection, redis_health health, span cause) {
    fault_set(&connection->trouble, "Redis at %s %s: %.*s", address_format(&connection->at).text,
              health == REDIS_REFUSING ? "refuses this node" : "is unreachable", SPAN_ARG(cause));
    disconnect(connection);
    if (health == REDIS_REFUSING)
        delay_next_connection(connection);
    connection->health = health;
    for (redis_command *command; (command = pop_command(connection));)
        connection->owner->replied(connection, command, NULL);
    connection->owner->health_changed(connection);
    return false;
}

static bool fail_errno(redis_connection *connection, int error) {
    char room[128];
    return fail(connection, REDIS_UNREACHABLE, span_of(strerror_r(error, room, sizeof room)));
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

static void connect_again(redis_connection *connection) {
    int fd = socket_connect(&connection->at);
    if (fd < 0 || !buffered_socket_open(&connection->socket, fd, &connection->task)) {
        fail_errno(connection, errno);
        return;
    }
    connection->socket.has_secrets = true; /* the password */
    connection->must_reconnect = false;
    start_reader(connection);
    connection->connection_id = ++connection->owner->connections_made;
    connection->quiet_since_ms = loop_now_ms(connection->owner->loop);
    connection->greetings_left =
        redis_account_greet(&connection->owner->account, &connection->socket.out);
}

static bool take_greeting(redis_connection *connection, const redisReply *reply) {
    span error = redis_reply_error(reply);
    if (span_starts_with(error, SPAN("NOAUTH")))
        return fail(connection, REDIS_REFUSING,
                    SPAN("it wants a password; set farm.redis_password_file"));
    if (error.size > 0)
        return fail(connection, REDIS_REFUSING, error);
    if (--connection->greetings_left > 0)
        return true;
    if (!connection->is_replica)
        connection->reconnect_pause_ms = 0;
    connection->health = REDIS_UP;
    connection->late_checks = 0;
    LIST_EACH (each, &connection->commands)
        buffer_append(&connection->socket.out, CONTAINER_OF(each, redis_command, link)->text);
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
    if (connection->span_replies == 0) {
        connection->quickest_ms = took_ms;
        connection->span_ends_ms = now_ms + SPAN_LEAST_MS;
    }
    connection->quickest_ms = MIN(connection->quickest_ms, took_ms);
    if (command->sent_ms >= connection->counted_ms) {
        connection->counted_ms = now_ms;
        connection->span_replies++;
    }
    if (connection->span_replies >= SPAN_LEAST_REPLIES && now_ms >= connection->span_ends_ms) {
        connection->round_trip_ms = connection->quickest_ms;
        connection->span_replies = 0;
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
        return fail(connection, REDIS_UNREACHABLE, SPAN("it sent a reply to no command"));
    connection->had_late_reply = is_late(connection, command);
    if (!connection->had_late_reply)
        connection->late_checks = 0;
    note_round_trip(connection, command);
    note_role(connection, command, reply);
    connection->owner->replied(connection, command, reply);
    return true;
}

static bool take_bytes(redis_connection *connection, const char *bytes, size_t size) {
    connection->quiet_since_ms = loop_now_ms(connection->owner->loop);
    bool is_sound = redisReaderFeed(connection->reader, bytes, size) == REDIS_OK;
    connection->reply_bytes += size;
    while (is_sound && connection->reply_bytes <= REPLY_MOST_BYTES) {
        /* Every reply ends with a newline, so parsing waits for one. Otherwise hiredis would search
         * a long line from its start each time. */
        if (!memchr(bytes, '\n', size))
            return true;
        void *reply;
        if (redisReaderGetReply(connection->reader, &reply) != REDIS_OK)
            break;
        if (!reply)
            return true;
        connection->reply_bytes = 0;
        is_sound = take_reply(connection, reply);
        freeReplyObject(reply);
    }
    return connection->reader && fail(connection, REDIS_UNREACHABLE,
                                      connection->reply_bytes > REPLY_MOST_BYTES
                                          ? SPAN("it sent a reply of more than 16MiB")
                                          : SPAN("it does not speak Redis's protocol"));
}

/* False if the connection has ended. */
static bool receive(redis_connection *connection) {
    for (int i = 0; i < READS_PER_TURN; i++) {
        char bytes[16 * KIB];
        size_t size;
        io_status status = buffered_socket_receive(&connection->socket, bytes, sizeof bytes, &size);
        if (status == IO_WAIT)
            return true;
        if (status == IO_END)
            return fail(connection, REDIS_UNREACHABLE, SPAN("it closed the connection"));
        if (status == IO_FAILED)
            return fail_errno(connection, connection->socket.error);
        if (!take_bytes(connection, bytes, size))
            return false;
    }
    task_defer(&connection->task);
    return true;
}

static void on_task(loop_task *self) {
    redis_connection *connection = CONTAINER_OF(self, redis_connection, task);
    if (connection->reader && receive(connection) &&
        buffered_socket_flush(&connection->socket) == IO_FAILED)
        fail_errno(connection, connection->socket.error);
}

static void note_lateness(redis_connection *connection) {
    bool is_overdue =
        !list_is_empty(&connection->commands) &&
        is_late(connection, CONTAINER_OF(connection->commands.next, redis_command, link));
    connection->late_checks += is_overdue || connection->had_late_reply;
    connection->had_late_reply = false;
}

/* Behind a floating address, an open connection stays with the server that a failover has made a
 * replica. Only a new one reaches its successor. The unanswered commands are sent again there,
 * which is safe because each may run twice. */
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
    if (!connection->reader) {
        if (may_connect)
            connect_again(connection);
        return;
    }

    /* If it was this process that stalled, the reply is already in the socket, so read before
     * giving up. */
    connection->socket.watch.readable = true;
    if (!receive(connection))
        return;
    task_defer(&connection->task);
    note_lateness(connection);
    uint64_t quiet_ms = loop_now_ms(connection->owner->loop) - connection->quiet_since_ms;
    bool is_awaited = connection->greetings_left > 0 || !list_is_empty(&connection->commands);
    if (is_awaited && quiet_ms >= REPLY_LIMIT_MS)
        fail(connection, REDIS_UNREACHABLE, SPAN("it is too slow, and timed out after 2s"));
    else if (connection->must_reconnect && may_connect)
        reconnect(connection);
    else if (!is_awaited && quiet_ms >= IDLE_PING_MS)
        redis_connection_send(connection,
                              redis_command_create(&(redis_request){.words = {SPAN("PING")}}));
}

void redis_connection_open(redis_connection *connection, redis_connection_owner *owner,
                           const address *at) {
    *connection = (redis_connection){.owner = owner, .at = *at};
    list_init(&connection->commands);
    task_init(&connection->task, owner->loop, on_task);
    timer_init(&connection->check, owner->loop, on_check);
    timer_set(&connection->check, 0);
}

void redis_connection_close(redis_connection *connection) {
    if (connection->health == REDIS_UP)
        buffered_socket_flush(&connection->socket);
    disconnect(connection);
    for (redis_command *command; (command = pop_command(connection));) {
        command->done = NULL;
        redis_command_finish(command, (redis_outcome){0});
    }
    task_cancel(&connection->task);
    timer_stop(&connection->check);
}

bool redis_connection_is_slow(const redis_connection *connection) {
    return connection->health == REDIS_UP && connection->late_checks >= LATE_CHECKS_FOR_SLOW;
}

bool redis_connection_has_room(const redis_connection *connection) {
    return !is_failing(connection) && connection->command_bytes < COMMANDS_MOST_BYTES;
}

void redis_connection_send(redis_connection *connection, redis_command *command) {
    if (connection->health == REDIS_UP) {
        if (list_is_empty(&connection->commands))
            connection->quiet_since_ms = loop_now_ms(connection->owner->loop);
        buffer_append(&connection->socket.out, command->text);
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
