/* The descriptors that pass between processes: those that this one has inherited, from systemd or
 * from the process that it replaces, and those that it would pass on in an upgrade. A process has
 * one table of descriptors, so this state is global. docs/internals/handover.md has the whole
 * picture. */
#pragma once

#include "base/event/loop.h"
#include "base/net/address.h"

/* ---- Inherited. Main thread. They can be taken only while the process starts. ---- */

/* Takes over `fd`. `is_activated` says that it came from systemd, to this process or an earlier
 * one. */
void inherited_fd_add(int fd, bool is_activated);

/* Each returns a new close-on-exec descriptor, or -1 if nothing that fits was inherited.
 *
 * A socket is SOCK_STREAM or SOCK_DGRAM. Where several share an address, each call gives the next,
 * in the order in which they were offered. One on [::] that serves IPv4 too also fits 0.0.0.0. */
MUST_USE int inherited_socket_take(int type, const address *at);
MUST_USE int inherited_unix_socket_take(const char *path);

/* For a socket with no address to know it by. Its identity is the same in every process. */
MUST_USE int inherited_socket_take_by_identity(uint64_t identity);
uint64_t socket_identity(int fd);

/* The file or folder that is now at `path`, with any lock that is held on it. */
MUST_USE int inherited_file_take(const char *path);

/* Lets a new socket with SO_REUSEPORT bind beside the inherited ones on this port, as 0.0.0.0:443
 * beside 192.0.2.1:443. False if there is none. */
bool inherited_sockets_share_port(int type, uint16_t port);

/* Closes them all, and warns of each socket from systemd that nothing took. */
void inherited_fds_close(void);

bool socket_is_activated(int fd);

/* ---- Offered. Any thread. ---- */

/* Whose turn it is to take new clients from the sockets that two processes share. */
typedef enum socket_turn {
    TURN_OURS,
    TURN_NOT_YET, /* this process is a successor, and the upgrade may still fail */
    TURN_OVER,    /* a successor has taken over */
} socket_turn;

socket_turn socket_turn_now(void);
void socket_turn_set(socket_turn turn);

/* Lies inside the descriptor's owner, who must remove it before closing the descriptor. */
typedef struct offered_fd {
    list link;
    int fd;
    loop_task *turn_changed;
    bool is_lock;
} offered_fd;

/* `turn_changed`, which may be NULL, is posted at each change of the turn. */
void offered_fd_add(offered_fd *entry, int fd, loop_task *turn_changed);

/* For a descriptor that holds an flock. When the turn is over it becomes one of /dev/null, so that
 * the lock is the successor's alone. */
void offered_lock_add(offered_fd *entry, int fd);

/* Does nothing to an entry that is all zero, or was removed. */
void offered_fd_remove(offered_fd *entry);

/* Visits each open file once, in the order of offering. The visitor runs under a lock. */
void offered_fds_visit(void (*visit)(void *context, int fd), void *context);
