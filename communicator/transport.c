#include "communicator/transport.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/net/acceptor.h"
#include "base/net/buffered_socket.h"
#include "base/net/resolver.h"
#include "base/net/socket.h"
#include "base/telemetry/log.h"
#include "communicator/port_sharing.h"
#include "communicator/udp.h"

#include <errno.h>
#include <unistd.h>

enum { READ_BYTES = 64 * 1024, RESOLVE_EVERY_MS = 5000 };

typedef struct connection {
    list link;
    stream *sealed;
    buffered_socket socket; /* its own queues stay empty: the stream has them */
    bool is_open, is_connecting;
} connection;

typedef struct seed_name {
    transport *driver;
    endpoint name;
    name_watch *watch;
    ARRAY_OF(address) answers;
} seed_name;

struct transport {
    event_loop *loop;
    communicator *node; /* NULL until started */
    transport_user user;
    loop_task task;
    loop_timer timer;

    udp_port *datagrams;
    int listen_fd; /* until started */
    acceptor listener;
    transport_role_function *for_role;
    port_sharing unsorted;
    list connections;

    sa_family_t family;
    ARRAY_OF(seed_name) names;
    bool names_are_tried, is_paused;
};

/* Connections. */

static void end_connection(connection *each, int error) {
    stream_end(each->sealed, error);
    if (each->is_open)
        buffered_socket_close(&each->socket);
    each->is_open = false;
}

/* `fd` may be -1, with errno set. */
static void add_connection(transport *driver, stream *sealed, int fd, bool is_connecting) {
    connection *each = NEW(connection);
    *each = (connection){.sealed = sealed, .is_connecting = is_connecting};
    each->is_open = fd >= 0 && buffered_socket_open(&each->socket, fd, &driver->task);
    if (!each->is_open)
        end_connection(each, errno);
    list_push_back(&driver->connections, &each->link);
    transport_wake(driver);
}

static void remove_connection(connection *each) {
    end_connection(each, 0);
    stream_destroy(each->sealed);
    list_remove(&each->link);
    free(each);
}

static void on_sorted(void *context, int fd, const address *from, bool is_for_role) {
    transport *driver = context;
    if (is_for_role) {
        driver->for_role(driver->user.context, fd, from);
        return;
    }
    stream *sealed = driver->user.accept(driver->user.context, from, clock_monotonic_ms());
    add_connection(driver, sealed, fd, false);
}

static void on_accepted(acceptor *listener, int fd, const address *from) {
    transport *driver = CONTAINER_OF(listener, transport, listener);
    if (driver->for_role)
        port_sharing_add(&driver->unsorted, fd, from);
    else
        on_sorted(driver, fd, from, false);
}

/* Returns whether anything happened that the layer above should see. */
static bool note_status(connection *each, io_status status) {
    if (status == IO_END || status == IO_FAILED)
        end_connection(each, status == IO_END ? 0 : each->socket.error);
    return status != IO_WAIT;
}

static bool can_read(connection *each) {
    return each->is_open && !each->is_connecting && each->socket.watch.readable &&
           stream_input(each->sealed);
}

static void read_connection(connection *each) {
    if (each->is_open && each->is_connecting)
        each->is_connecting = !note_status(each, buffered_socket_connected(&each->socket));
    if (!can_read(each))
        return;
    buffer *in = stream_input(each->sealed);
    size_t size = 0;
    io_status status =
        buffered_socket_receive(&each->socket, buffer_reserve(in, READ_BYTES), READ_BYTES, &size);
    buffer_commit(in, status == IO_OK ? size : 0);
    note_status(each, status);
}

static bool write_connection(connection *each) {
    buffer *out = stream_output(each->sealed);
    size_t before = buffer_size(out);
    if (!each->is_open || each->is_connecting || before == 0)
        return false;
    each->socket.out = *out;
    io_status status = buffered_socket_flush(&each->socket);
    *out = each->socket.out;
    each->socket.out = (buffer){0};
    return note_status(each, status) || buffer_size(out) < before;
}

/* Seeds. */

static void update_seeds(transport *driver) {
    ARRAY_OF(address) seeds = {0};
    driver->names_are_tried = true;
    bool complete = true;
    for (size_t i = 0; i < driver->names.count; i++) {
        const seed_name *name = &driver->names.items[i];
        driver->names_are_tried &= name->watch && name_watch_has_tried(name->watch);
        complete &= name->answers.count > 0;
        for (size_t j = 0; j < name->answers.count; j++) {
            ARRAY_APPEND(seeds, name->answers.items[j]);
        }
    }
    seed_state state = complete ? SEEDS_COMPLETE : SEEDS_PARTIAL;
    communicator_set_seeds(driver->node, seeds.items, seeds.count,
                           driver->names_are_tried ? state : SEEDS_PENDING);
    free(seeds.items);
}

static void on_resolved(void *context, const resolved *answer) {
    seed_name *name = context;
    name->answers.items = memory_resize(name->answers.items, answer->count + 1, sizeof(address));
    name->answers.count = 0;
    for (size_t i = 0; i < answer->count; i++)
        if (answer->items[i].any.sa_family == name->driver->family)
            name->answers.items[name->answers.count++] = answer->items[i];
    if (name->answers.count == 0)
        log_warning("farm: cannot join through %s: it has no %s address, which farm.listen is",
                    endpoint_format(&name->name).text,
                    name->driver->family == AF_INET6 ? "IPv6" : "IPv4");
    update_seeds(name->driver);
    transport_wake(name->driver);
}

/* Turns. */

static void take_turn(transport *driver, uint64_t now_ms) {
    uint64_t deadline_ms = driver->user.run(driver->user.context, now_ms);
    bool again = deadline_ms <= now_ms;
    udp_flush(driver->datagrams);
    LIST_EACH (link, &driver->connections) {
        connection *each = CONTAINER_OF(link, connection, link);
        if (stream_is_closed(each->sealed))
            remove_connection(each);
        else /* no new event comes for bytes that the stream had no room for */
            again |= write_connection(each) || can_read(each);
    }
    if (again)
        transport_wake(driver);
    else
        timer_set(&driver->timer, deadline_ms - now_ms);
}

static void on_task(loop_task *task) {
    transport *driver = CONTAINER_OF(task, transport, task);
    if (!driver->node || driver->is_paused)
        return;
    uint64_t now_ms = clock_monotonic_ms();
    if (!driver->names_are_tried) /* a name that fails to resolve causes no callback */
        update_seeds(driver);
    bool more = udp_receive(driver->datagrams, now_ms, driver->user.receive, driver->user.context);
    LIST_EACH (link, &driver->connections) {
        read_connection(CONTAINER_OF(link, connection, link));
    }
    take_turn(driver, now_ms);
    if (more)
        transport_wake(driver);
}

static void on_timer(loop_timer *timer) {
    transport_wake(CONTAINER_OF(timer, transport, timer));
}

void transport_wake(transport *driver) {
    task_defer(&driver->task);
}

void transport_receive(transport *driver) {
    if (driver->node && !driver->is_paused)
        udp_receive(driver->datagrams, clock_monotonic_ms(), driver->user.receive,
                    driver->user.context);
}

void transport_flush(transport *driver) {
    if (driver->node)
        take_turn(driver, clock_monotonic_ms());
}

/* The communicator's ports. */

static void port_send(void *context, const address *to, span datagram) {
    udp_send(((transport *)context)->datagrams, to, datagram);
}

static void port_connect(void *context, stream *sealed, const address *to) {
    add_connection(context, sealed, socket_connect(to), true);
}

static void port_random(void *context, void *bytes, size_t size) {
    (void)context;
    random_from_kernel(bytes, size);
}

static clock_reading port_read_clocks(void *context) {
    (void)context;
    return clock_read_both();
}

communicator_ports transport_ports(transport *driver) {
    return (communicator_ports){port_send, port_connect, port_random, port_read_clocks, driver};
}

/* Opening and closing. */

transport *transport_open(event_loop *loop, const transport_settings *settings, fault *why) {
    transport *driver = NEW(transport);
    *driver =
        (transport){.loop = loop, .user = settings->user, .family = settings->listen.any.sa_family};
    task_init(&driver->task, loop, on_task);
    timer_init(&driver->timer, loop, on_timer);
    list_init(&driver->connections);
    driver->names.count = settings->join_count;
    driver->names.items = memory_zeroed(settings->join_count + 1, sizeof(seed_name));
    for (size_t i = 0; i < settings->join_count; i++)
        driver->names.items[i] = (seed_name){.driver = driver, .name = settings->join[i]};

    driver->listen_fd = socket_listen(&settings->listen, why);
    if (driver->listen_fd >= 0)
        driver->datagrams = udp_open(&settings->listen, &settings->group,
                                     settings->receive_buffer_bytes, &driver->task, why);
    if (driver->datagrams)
        return driver;
    transport_close(driver);
    return NULL;
}

void transport_start(transport *driver, communicator *node, transport_role_function *for_role) {
    driver->node = node;
    driver->for_role = for_role;
    port_sharing_init(&driver->unsorted, driver->loop, on_sorted, driver);
    acceptor_open(&driver->listener, driver->loop, driver->listen_fd, on_accepted);
    acceptor_steer(&driver->listener, false);
    driver->listen_fd = -1;
    for (size_t i = 0; i < driver->names.count; i++) {
        seed_name *name = &driver->names.items[i];
        name->watch =
            name_watch_start(driver->loop, &name->name, RESOLVE_EVERY_MS, on_resolved, name);
    }
    transport_wake(driver);
}

void transport_pause(transport *driver, bool is_paused) {
    if (is_paused)
        transport_flush(driver);
    driver->is_paused = is_paused;
    acceptor_steer(&driver->listener, is_paused);
    transport_wake(driver);
}

void transport_close(transport *driver) {
    if (driver->node && !driver->is_paused) {
        communicator_leave(driver->node, clock_monotonic_ms());
        udp_flush(driver->datagrams);
    }
    acceptor_close(&driver->listener);
    port_sharing_close(&driver->unsorted);
    LIST_EACH (link, &driver->connections) {
        remove_connection(CONTAINER_OF(link, connection, link));
    }
    for (size_t i = 0; i < driver->names.count; i++) {
        if (driver->names.items[i].watch)
            name_watch_stop(driver->names.items[i].watch);
        free(driver->names.items[i].answers.items);
    }
    if (driver->listen_fd >= 0)
        close(driver->listen_fd);
    if (driver->datagrams)
        udp_close(driver->datagrams);
    timer_stop(&driver->timer);
    task_cancel(&driver->task);
    free(driver->names.items);
    free(driver);
}
