/* Checks passwords against their hashes on libuv's pool, and remembers recent successes so that a
 * signed-in client costs one SHA-256 a request. Belongs to one worker.
 *
 * It has only one hash on the pool at a time. The rest wait here, so other work for the pool, such
 * as a reload, waits for at most one hash from each worker. Clients take turns in that queue: one
 * that sends many guesses delays only itself. Requests with the same name and password share a
 * check. */
#pragma once

#include "base/event/loop.h"
#include "base/net/address.h"

typedef struct password_checker password_checker;

enum { PASSWORD_QUEUE_MOST_CHECKS = 128 };

typedef enum password_verdict {
    PASSWORD_PENDING,
    PASSWORD_RIGHT,
    PASSWORD_WRONG,
    PASSWORD_BUSY, /* not checked, because the queue was full */
} password_verdict;

/* The checker copies what it needs. */
typedef struct password_attempt {
    span user, password; /* neither holds a NUL */
    const char *hash;
    bool is_decoy; /* `hash` is another user's: it takes as long, but is never right */
    const address *client;
} password_attempt;

/* Lies in whatever waits. */
typedef struct password_wait {
    password_verdict verdict;
    loop_task *resume; /* deferred when `verdict` stops being PASSWORD_PENDING */

    list link;
    struct password_check *check;
} password_wait;

password_checker *password_checker_create(event_loop *loop);

/* Once nothing waits. Blocks until a hash that has begun is done. */
void password_checker_destroy(password_checker *checker);

/* Sets `wait->verdict`, now or later. The caller has set `wait->resume`. */
void password_checker_ask(password_checker *checker, const password_attempt *attempt,
                          password_wait *wait);

/* Stops waiting. Does nothing once the verdict has come. */
void password_wait_cancel(password_wait *wait);
