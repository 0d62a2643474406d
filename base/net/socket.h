/* Opens stream sockets: non-blocking, close-on-exec, and for TCP with no Nagle delay and with
 * keep-alive probes. A listener that this process has inherited is used in place of a new one. */
#pragma once

#include "base/net/address.h"

/* Each returns a descriptor, or -1 with the cause. An IPv6 socket serves IPv6 alone. */
MUST_USE int socket_listen(const address *at, fault *why);

/* Replaces a socket file that nobody listens on. The new one has mode 0600. */
MUST_USE int socket_listen_unix(const char *path, fault *why);

typedef ARRAY_OF(int) socket_group;

/* Makes `least` listeners that share `at` by SO_REUSEPORT; or more if more were inherited, since
 * closing one would reset the clients in its queue. Refused if another process listens there,
 * whatever its own options. Free `items`, or close the group. */
MUST_USE bool socket_listen_shared(const address *at, size_t least, socket_group *group,
                                   fault *why);
void socket_group_close(socket_group *group);

/* In a successor, the sockets that are added to an inherited group are only bound. Their acceptors
 * call this when its turn has come. */
MUST_USE bool socket_begin_listening(int fd);

/* Each starts a connection and returns its descriptor, or -1 with errno set. Once it is writable,
 * socket_error tells how it went. */
MUST_USE int socket_connect(const address *to);
MUST_USE int socket_connect_unix(const char *path);

/* The pending errno, or 0. */
int socket_error(int fd);
address socket_local_address(int fd);

/* How long the peer of a TCP socket with bytes queued has taken none; UINT64_MAX if unknown. The
 * kernel calls a socket writable only once a third of its buffer is free, which may be megabytes.
 */
uint64_t socket_stalled_ms(int fd);

/* Makes the coming close a reset, so that the peer cannot take it for an orderly end. */
void socket_reset_on_close(int fd);
