#include "proxy/peers/listener.h"

#include "base/core/memory.h"
#include "base/net/acceptor.h"
#include "base/net/resolver.h"
#include "base/net/socket.h"
#include "base/telemetry/log.h"
#include "communicator/port_sharing.h"

#include <pthread.h>
#include <unistd.h>

enum { WAITING_MOST = 1024, RESOLVE_EVERY_MS = 5000 };

typedef struct arrived_connection {
    int fd;
    address from;
} arrived_connection;

struct peer_listener {
    event_loop *loop;
    dcache *farm;
    peer_directory *directory;
    uint16_t farm_port; /* 0 with no `farm.listen` */

    name_watch *redis_name; /* NULL if the config gives the address */
    address facing_redis;   /* with port 0 */
    acceptor own_port;
    port_sharing unsorted;

    pthread_mutex_t lock; /* for the inboxes */
    list inboxes;         /* the next to get a connection is first */
};

/* ---- Dealing out ---- */

static void deal(void *context, int fd, const address *from) {
    peer_listener *listener = context;
    pthread_mutex_lock(&listener->lock);
    list *link = list_pop_front(&listener->inboxes);
    peer_inbox *inbox = link ? CONTAINER_OF(link, peer_inbox, link) : NULL;
    if (inbox)
        list_push_back(&listener->inboxes, link);
    if (inbox && buffer_size(&inbox->waiting) < WAITING_MOST * sizeof(arrived_connection)) {
        arrived_connection arrived = {fd, *from};
        buffer_append(&inbox->waiting, span_make(&arrived, sizeof arrived));
        task_post(inbox->arrived);
    } else {
        close(fd);
    }
    pthread_mutex_unlock(&listener->lock);
}

void peer_listener_add_inbox(peer_listener *listener, peer_inbox *inbox) {
    pthread_mutex_lock(&listener->lock);
    list_push_back(&listener->inboxes, &inbox->link);
    pthread_mutex_unlock(&listener->lock);
}

int peer_listener_take(peer_listener *listener, peer_inbox *inbox, address *from) {
    arrived_connection arrived = {.fd = -1};
    pthread_mutex_lock(&listener->lock);
    if (buffer_size(&inbox->waiting) > 0) {
        memcpy(&arrived, buffer_span(&inbox->waiting).data, sizeof arrived);
        buffer_consume(&inbox->waiting, sizeof arrived);
    }
    buffer_rest(&inbox->waiting);
    pthread_mutex_unlock(&listener->lock);
    *from = arrived.from;
    return arrived.fd;
}

void peer_listener_remove_inbox(peer_listener *listener, peer_inbox *inbox) {
    pthread_mutex_lock(&listener->lock);
    list_remove(&inbox->link);
    pthread_mutex_unlock(&listener->lock);
    address from;
    for (int fd; (fd = peer_listener_take(listener, inbox, &from)) >= 0;)
        close(fd);
}

/* ---- Finding the address ---- */

static void on_sorted(void *context, int fd, const address *from, bool is_for_role) {
    if (is_for_role)
        deal(context, fd, from);
    else
        close(fd);
}

static void on_accepted(acceptor *own_port, int fd, const address *from) {
    port_sharing_add(&CONTAINER_OF(own_port, peer_listener, own_port)->unsorted, fd, from);
}

/* The address from which this host would reach `to`; none if it has no route. Sends nothing. */
static address source_towards(const address *to) {
    address source = {0};
    int fd = socket(to->any.sa_family, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (fd >= 0 && connect(fd, &to->any, address_size(to)) == 0) {
        source = socket_local_address(fd);
        address_set_port(&source, 0);
    }
    if (fd >= 0)
        close(fd);
    return source;
}

/* Sets the port of `at`. */
static bool open_own_port(peer_listener *listener, address *at) {
    fault why;
    int fd = socket_listen(at, &why);
    if (fd < 0) {
        log_error("cache: peers cannot reach this proxy: %s; set farm.listen", why.text);
        return false;
    }
    *at = socket_local_address(fd);
    acceptor_close(&listener->own_port);
    acceptor_open(&listener->own_port, listener->loop, fd, on_accepted);
    log_info("cache: peers reach this proxy at %s", address_format(at).text);
    return true;
}

static void on_redis_resolved(void *context, const resolved *answer) {
    peer_listener *listener = context;
    address at = {0};
    for (size_t i = 0; i < answer->count && !address_is_set(&at); i++)
        at = source_towards(&answer->items[i]);
    if (!address_is_set(&at) || address_equal(&at, &listener->facing_redis))
        return;
    listener->facing_redis = at;
    address_set_port(&at, listener->farm_port);
    if (listener->farm_port != 0 || open_own_port(listener, &at))
        peer_directory_set_address(listener->directory, &at);
}

peer_listener *peer_listener_open(event_loop *loop, dcache *farm, const farm_options *options,
                                  peer_directory *directory) {
    peer_listener *listener = NEW(peer_listener);
    *listener = (peer_listener){.loop = loop, .farm = farm, .directory = directory};
    pthread_mutex_init(&listener->lock, NULL);
    list_init(&listener->inboxes);
    port_sharing_init(&listener->unsorted, loop, on_sorted, listener);

    bool listens = address_is_set(&options->listen);
    if (listens) {
        listener->farm_port = address_port(&options->advertise);
        dcache_take_streams(farm, deal, listener);
        peer_directory_set_address(directory, &options->advertise);
    }
    const redis_servers *sentinels = &options->redis_sentinel.servers;
    const redis_servers *servers = sentinels->count > 0 ? sentinels : &options->redis;
    if (servers->count > 0 && (!listens || address_is_wildcard(&options->advertise)))
        listener->redis_name = name_watch_start(loop, &servers->items[0].at, RESOLVE_EVERY_MS,
                                                on_redis_resolved, listener);
    return listener;
}

void peer_listener_close(peer_listener *listener) {
    dcache_take_streams(listener->farm, NULL, NULL);
    if (listener->redis_name)
        name_watch_stop(listener->redis_name);
    acceptor_close(&listener->own_port);
    port_sharing_close(&listener->unsorted);
    pthread_mutex_destroy(&listener->lock);
    free(listener);
}
