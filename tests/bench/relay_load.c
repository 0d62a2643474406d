/* Both ends of the traffic for a TCP relay's benchmark, on loopback.
 *
 *     relay-load serve PORT
 *     relay-load drive PORT CONNECTIONS EXCHANGES REPLY_BYTES
 *
 * An exchange is a small request that says how long its reply is. The server closes after the last.
 */
#include "base/core/cursor.h"
#include "base/system/thread.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { CLIENT_THREADS = 32, SERVER_THREADS = 48, REQUEST_BYTES = 256, PIECE_BYTES = 256 * 1024 };

typedef struct job {
    struct sockaddr_in at;
    int listener;
    uint64_t connections, exchanges, reply_bytes;
    _Atomic uint64_t begun, failed;
} job;

static int quick_socket(void) {
    int on = 1, fd = socket(AF_INET, SOCK_STREAM, 0);
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){.tv_sec = 60},
               sizeof(struct timeval));
    return fd;
}

static bool send_zeros(int fd, uint64_t size) {
    static const char zeros[PIECE_BYTES];
    for (ssize_t sent; size > 0; size -= (uint64_t)sent)
        if ((sent = send(fd, zeros, MIN(size, sizeof zeros), MSG_NOSIGNAL)) < 0)
            return false;
    return true;
}

static bool discard(int fd, uint64_t size) {
    char unused[PIECE_BYTES];
    for (ssize_t got; size > 0; size -= (uint64_t)got)
        if ((got = recv(fd, unused, MIN(size, sizeof unused), MSG_TRUNC)) <= 0)
            return false;
    return true;
}

static void *serve(void *argument) {
    const job *work = argument;
    for (;;) {
        int fd = accept(work->listener, NULL, NULL);
        char request[REQUEST_BYTES];
        while (recv(fd, request, sizeof request, MSG_WAITALL) == sizeof request) {
            cursor fields = cursor_over(span_make(request, sizeof request));
            if (!send_zeros(fd, cursor_integer(&fields, 8)) || cursor_integer(&fields, 8) == 0)
                break;
        }
        close(fd);
    }
    return NULL;
}

static bool converse(const job *work, int fd) {
    char request[REQUEST_BYTES] = {0};
    if (connect(fd, (const struct sockaddr *)&work->at, sizeof work->at) != 0)
        return false;
    for (uint64_t left = work->exchanges; left > 0; left--) {
        integer_store(request, work->reply_bytes, 8);
        integer_store(request + 8, left - 1, 8);
        if (send(fd, request, sizeof request, MSG_NOSIGNAL) < 0 || !discard(fd, work->reply_bytes))
            return false;
    }
    return recv(fd, request, 1, 0) == 0;
}

static void *drive(void *argument) {
    job *work = argument;
    while (work->failed == 0 && work->begun++ < work->connections) {
        int fd = quick_socket();
        work->failed += !converse(work, fd);
        close(fd);
    }
    return NULL;
}

static void run_threads(size_t count, void *(*run)(void *), job *work) {
    pthread_t threads[SERVER_THREADS];
    for (size_t i = 0; i + 1 < count; i++)
        threads[i] = thread_start("load", run, work);
    run(work); /* on this thread too, which takes the signals */
    for (size_t i = 0; i + 1 < count; i++)
        pthread_join(threads[i], NULL);
}

int main(int count, char **arguments) {
    bool serves = count == 3 && strcmp(arguments[1], "serve") == 0;
    if (!serves && count != 6) {
        fputs("usage: relay-load serve PORT | drive PORT CONNECTIONS EXCHANGES BYTES\n", stderr);
        return 2;
    }
    job work = {.at = {.sin_family = AF_INET,
                       .sin_port = htons((uint16_t)strtoul(arguments[2], NULL, 10)),
                       .sin_addr = {htonl(INADDR_LOOPBACK)}}};
    if (serves) {
        work.listener = quick_socket();
        if (bind(work.listener, (const struct sockaddr *)&work.at, sizeof work.at) != 0 ||
            listen(work.listener, SOMAXCONN) != 0) {
            perror("relay-load");
            return 1;
        }
        run_threads(SERVER_THREADS, serve, &work);
    } else {
        work.connections = strtoull(arguments[3], NULL, 10);
        work.exchanges = strtoull(arguments[4], NULL, 10);
        work.reply_bytes = strtoull(arguments[5], NULL, 10);
        run_threads(CLIENT_THREADS, drive, &work);
    }
    return work.failed > 0;
}
