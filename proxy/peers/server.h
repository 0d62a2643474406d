/* Answers the requests that peers send. Belongs to one worker. */
#pragma once

#include "proxy/message/reply.h"
#include "proxy/peers/wire.h"

typedef struct peer_directory peer_directory;
typedef struct peer_listener peer_listener;
typedef struct peer_server peer_server;

typedef struct peer_handler {
    /* As request_create, under the newest settings. */
    request *(*create_request)(void *context);

    /* Fills `answer` by the time that it gives a final head. To decline, it sets a result that has
     * no head, and returns NULL either at once or as that final head. */
    http_reply *(*serve)(void *context, request *req, const peer_query *query, peer_answer *answer);
    void *context;
} peer_handler;

peer_server *peer_server_create(peer_directory *directory, peer_listener *listener,
                                event_loop *loop, peer_handler handler);

/* Declines requests from now on, and tells whether any is still being answered. Accepts NULL. */
bool peer_server_wind_down(peer_server *server);

/* Closes its connections. Accepts NULL. */
void peer_server_destroy(peer_server *server);
