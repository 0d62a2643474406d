#include "dcache/redis/link.h"

#include "base/core/memory.h"
#include "base/net/socket.h"

#include <errno.h>

enum { CHECK_MS = 250, IDLE_PING_MS = 1000, REPLY_LIMIT_MS = 2000, READS_PER_TURN = 16 };
enum { REDIAL_PAUSE_MS = 5000 };

/* More than one, so that a stall of this process is not blamed on Redis. */
enum { LATE_CHECKS_FOR_SLOW = 3 };

#define COMMANDS_MOST_BYTES (16 * MIB)
#define REPLY_MOST_BYTES (16 * MIB)

static bool is_failing(const redis_link *link) {
    return link->health == REDIS_UNREACHABLE || link->health == REDIS_REFUSING;
}

static redis_command *pop_command(redis_link *link) {
    list *first = list_pop_front(&link->commands);
    if (!first)
        return NULL;
    redis_command *command = CONTAINER_OF(first, redis_command, link);
    link->command_bytes -= command->text.size;
    return command;
}

static void disconnect(redis_link *link) {
    if (!link->reader)
        return;
    redisReaderFree(link->reader);
    link->reader = NULL;
    buffered_socket_close(&link->socket);
}

/* Returns false. */
static bool fail(redis_link *link, redis_health health, span cause) {
    fault_set(&link->trouble, "Redis at %s %s: %.*s", address_format(&link->at).text,
              health == REDIS_REFUSING ? "refuses this node" : "is unreachable", SPAN_ARG(cause));
    disconnect(link);
    link->health = health;
    for (redis_command *command; (command = pop_command(link));)
        link->owner->replied(link, command, NULL);
    link->owner->health_changed(link);
    return false;
}

static bool fail_errno(redis_link *link, int error) {
    char room[128];
    return fail(link, REDIS_UNREACHABLE, span_of(strerror_r(error, room, sizeof room)));
}

#if HIREDIS_MAJOR >= 1
typedef size_t item_count;
#else
typedef int item_count;
#endif

/* hiredis would allocate, and later walk, as many items as an array claims to have. */
static void *build_array(const redisReadTask *reading, item_count count) {
    redis_link *link = reading->privdata;
    link->reply_bytes += MIN((size_t)count, REPLY_MOST_BYTES) * sizeof(void *);
    return link->reply_bytes > REPLY_MOST_BYTES
               ? NULL
               : link->library_builders->createArray(reading, count);
}

static void start_reader(redis_link *link) {
    link->reader = memory_checked(redisReaderCreate());
    link->library_builders = link->reader->fn;
    link->builders = *link->library_builders;
    link->builders.createArray = build_array;
    link->reader->fn = &link->builders;
    link->reader->privdata = link;
    link->reply_bytes = 0;
}

static void connect_again(redis_link *link) {
    int fd = socket_connect(&link->at);
    if (fd < 0 || !buffered_socket_open(&link->socket, fd, &link->task)) {
        fail_errno(link, errno);
        return;
    }
    link->socket.has_secrets = true; /* the password */
    link->is_demoted = false;
    start_reader(link);
    link->connection = ++link->owner->connections_made;
    link->quiet_since_ms = loop_now_ms(link->owner->loop);
    link->greetings_left = redis_account_greet(&link->owner->account, &link->socket.out);
}

static bool take_greeting(redis_link *link, const redisReply *reply) {
    span error = redis_reply_error(reply);
    if (span_starts_with(error, SPAN("NOAUTH")))
        return fail(link, REDIS_REFUSING,
                    SPAN("it wants a password; set farm.redis_password_file"));
    if (error.size > 0)
        return fail(link, REDIS_REFUSING, error);
    if (--link->greetings_left > 0)
        return true;
    link->health = REDIS_UP;
    link->late_checks = 0;
    LIST_EACH (each, &link->commands)
        buffer_append(&link->socket.out, CONTAINER_OF(each, redis_command, link)->text);
    link->owner->health_changed(link);
    return true;
}

static bool is_late(const redis_link *link, const redis_command *command) {
    return loop_now_ms(link->owner->loop) - command->sent_ms > link->owner->prompt_ms;
}

static bool take_reply(redis_link *link, const redisReply *reply) {
    if (link->greetings_left > 0)
        return take_greeting(link, reply);
    redis_command *command = pop_command(link);
    if (!command)
        return fail(link, REDIS_UNREACHABLE, SPAN("it sent a reply to no command"));
    link->had_late_reply = is_late(link, command);
    if (!link->had_late_reply)
        link->late_checks = 0;
    span error = redis_reply_error(reply);
    link->is_demoted |= memmem(error.data, error.size, "READONLY", strlen("READONLY")) != NULL;
    link->owner->replied(link, command, reply);
    return true;
}

static bool take_bytes(redis_link *link, const char *bytes, size_t size) {
    link->quiet_since_ms = loop_now_ms(link->owner->loop);
    bool is_sound = redisReaderFeed(link->reader, bytes, size) == REDIS_OK;
    link->reply_bytes += size;
    while (is_sound && link->reply_bytes <= REPLY_MOST_BYTES) {
        /* No reply ends but with a line, and hiredis would search all of a long one again. */
        if (!memchr(bytes, '\n', size))
            return true;
        void *reply;
        if (redisReaderGetReply(link->reader, &reply) != REDIS_OK)
            break;
        if (!reply)
            return true;
        link->reply_bytes = 0;
        is_sound = take_reply(link, reply);
        freeReplyObject(reply);
    }
    return link->reader &&
           fail(link, REDIS_UNREACHABLE,
                link->reply_bytes > REPLY_MOST_BYTES ? SPAN("it sent a reply of more than 16MiB")
                                                     : SPAN("it does not speak Redis's protocol"));
}

/* False if the connection has ended. */
static bool receive(redis_link *link) {
    for (int i = 0; i < READS_PER_TURN; i++) {
        char bytes[16 * KIB];
        size_t size;
        io_status status = buffered_socket_receive(&link->socket, bytes, sizeof bytes, &size);
        if (status == IO_WAIT)
            return true;
        if (status == IO_END)
            return fail(link, REDIS_UNREACHABLE, SPAN("it closed the connection"));
        if (status == IO_FAILED)
            return fail_errno(link, link->socket.error);
        if (!take_bytes(link, bytes, size))
            return false;
    }
    task_defer(&link->task);
    return true;
}

static void on_work(loop_task *self) {
    redis_link *link = CONTAINER_OF(self, redis_link, task);
    if (link->reader && receive(link) && buffered_socket_flush(&link->socket) == IO_FAILED)
        fail_errno(link, link->socket.error);
}

static void note_lateness(redis_link *link) {
    bool is_overdue = !list_is_empty(&link->commands) &&
                      is_late(link, CONTAINER_OF(link->commands.next, redis_command, link));
    link->late_checks += is_overdue || link->had_late_reply;
    link->had_late_reply = false;
}

/* Behind a floating address, an open connection stays with the server that a failover has made a
 * replica. Only a new one reaches its successor. */
static void redial(redis_link *link) {
    link->redial_ms = loop_now_ms(link->owner->loop) + REDIAL_PAUSE_MS;
    link->health = REDIS_UNTRIED;
    disconnect(link);
    connect_again(link);
}

static void on_check(loop_timer *self) {
    redis_link *link = CONTAINER_OF(self, redis_link, check);
    timer_set(self, CHECK_MS);
    if (!link->reader) {
        connect_again(link);
        return;
    }

    /* If it was this process that stalled, the reply is waiting. */
    link->socket.watch.readable = true;
    if (!receive(link))
        return;
    task_defer(&link->task);
    note_lateness(link);
    uint64_t quiet_ms = loop_now_ms(link->owner->loop) - link->quiet_since_ms;
    bool is_awaited = link->greetings_left > 0 || !list_is_empty(&link->commands);
    if (is_awaited && quiet_ms >= REPLY_LIMIT_MS)
        fail(link, REDIS_UNREACHABLE, SPAN("it is too slow, and timed out after 2s"));
    else if (!is_awaited && link->is_demoted && loop_now_ms(self->loop) >= link->redial_ms)
        redial(link);
    else if (!is_awaited && quiet_ms >= IDLE_PING_MS)
        redis_link_send(link, redis_command_create(&(redis_request){.words = {SPAN("PING")}}));
}

void redis_link_open(redis_link *link, redis_link_owner *owner, const address *at) {
    *link = (redis_link){.owner = owner, .at = *at};
    list_init(&link->commands);
    task_init(&link->task, owner->loop, on_work);
    timer_init(&link->check, owner->loop, on_check);
    timer_set(&link->check, 0);
}

void redis_link_close(redis_link *link) {
    if (link->health == REDIS_UP)
        buffered_socket_flush(&link->socket);
    disconnect(link);
    for (redis_command *command; (command = pop_command(link));) {
        command->done = NULL;
        redis_command_finish(command, (redis_outcome){0});
    }
    task_cancel(&link->task);
    timer_stop(&link->check);
}

bool redis_link_is_slow(const redis_link *link) {
    return link->health == REDIS_UP && link->late_checks >= LATE_CHECKS_FOR_SLOW;
}

bool redis_link_has_room(const redis_link *link) {
    return !is_failing(link) && link->command_bytes < COMMANDS_MOST_BYTES;
}

void redis_link_send(redis_link *link, redis_command *command) {
    if (link->health == REDIS_UP) {
        if (list_is_empty(&link->commands))
            link->quiet_since_ms = loop_now_ms(link->owner->loop);
        buffer_append(&link->socket.out, command->text);
        task_defer(&link->task);
    }
    command->sent_ms = loop_now_ms(link->owner->loop);
    list_push_back(&link->commands, &command->link);
    link->command_bytes += command->text.size;
}

void redis_link_disown(redis_link *link, const void *command_owner) {
    LIST_EACH (each, &link->commands) {
        redis_command *command = CONTAINER_OF(each, redis_command, link);
        if (command->owner == command_owner)
            command->done = NULL;
    }
}
