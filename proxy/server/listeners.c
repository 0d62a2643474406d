#include "proxy/server/listeners.h"

#include "base/core/memory.h"
#include "base/net/acceptor.h"
#include "proxy/server/accept.h"

#include <unistd.h>

typedef struct listener {
    list link;
    acceptor acceptor;
    server_context *server;
    address at;

    /* Until the acceptor has the socket. An upgrade may begin before the worker has opened it, and
     * a successor that did not inherit it would find the address in use. */
    int fd;
    offered_fd offer;
} listener;

static void listener_accepted(acceptor *source, int fd, const address *peer) {
    listener *self = CONTAINER_OF(source, listener, acceptor);
    const listener_options *options =
        server_options_find_listener(server_options_now(self->server), &self->at);
    if (options)
        client_accept(self->server, options, fd, peer);
    else
        close(fd);
}

static void listener_close(listener *self) {
    acceptor_take_waiting(&self->acceptor);
    acceptor_close(&self->acceptor);
    list_remove(&self->link);
    free(self);
}

void listeners_init(listener_set *set, server_context *server) {
    *set = (listener_set){.server = server, .lock = PTHREAD_MUTEX_INITIALIZER};
    list_init(&set->open);
    list_init(&set->handed_over);
}

void listeners_add(listener_set *set, const address *at, int fd) {
    listener *added = NEW(listener);
    *added = (listener){.server = set->server, .at = *at, .fd = fd};
    offered_fd_add(&added->offer, fd, NULL);
    pthread_mutex_lock(&set->lock);
    list_push_back(&set->handed_over, &added->link);
    pthread_mutex_unlock(&set->lock);
}

void listeners_discard_unopened(listener_set *set, const server_options *wanted) {
    pthread_mutex_lock(&set->lock);
    LIST_EACH (link, &set->handed_over) {
        listener *unused = CONTAINER_OF(link, listener, link);
        if (wanted && server_options_find_listener(wanted, &unused->at))
            continue;
        list_remove(link);
        offered_fd_remove(&unused->offer);
        close(unused->fd);
        free(unused);
    }
    pthread_mutex_unlock(&set->lock);
}

void listeners_follow_settings(listener_set *set) {
    const server_options *options = server_options_now(set->server);
    pthread_mutex_lock(&set->lock);
    LIST_EACH (link, &set->handed_over) {
        listener *opening = CONTAINER_OF(link, listener, link);
        if (!server_options_find_listener(options, &opening->at))
            continue; /* its settings are on their way */
        list_remove(link);
        list_push_back(&set->open, link);
        acceptor_open(&opening->acceptor, set->server->loop, opening->fd, listener_accepted);
        offered_fd_remove(&opening->offer);
    }
    pthread_mutex_unlock(&set->lock);

    LIST_EACH (link, &set->open) {
        listener *one = CONTAINER_OF(link, listener, link);
        if (!server_options_find_listener(server_options_now(set->server), &one->at))
            listener_close(one);
    }
}

void listeners_close(listener_set *set) {
    LIST_EACH (link, &set->open)
        listener_close(CONTAINER_OF(link, listener, link));
}
