#include "proxy/steps/password_checker.h"

#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/event/work.h"
#include "base/telemetry/metrics.h"
#include "proxy/steps/password_hash.h"

#include <openssl/evp.h>

enum { SUCCESS_SLOTS = 4096, SUCCESS_LIFETIME_MS = 5 * 60 * 1000 };

METRIC_COUNTER(hashes, METRICS_PROXY, "tlsfarm_password_hashes_total",
               "Passwords hashed for basic_auth. One that was lately right is not hashed again.");

/* A digest of an attempt under the checker's secret, so that no password is kept. It covers the
 * stored hash, so a success is forgotten when the file changes that. */
typedef struct attempt_id {
    uint8_t bytes[32];
} attempt_id;

typedef struct recent_success {
    attempt_id id;
    uint64_t until_ms;
} recent_success;

typedef struct password_check {
    list link; /* in the queue, until it starts */
    list waiters;
    attempt_id id;
    address client;
    size_t turn; /* how many checks its client had in the queue when it came */
    char *hash, *password;
    bool is_decoy, matches;
} password_check;

struct password_checker {
    event_loop *loop;
    uint8_t secret[32];
    EVP_MD *sha256;
    EVP_MD_CTX *digest;
    recent_success *successes; /* NULL until the first. A newer one takes the slot of an older */
    list queue;                /* by turn, then by arrival */
    password_check *running;
    loop_work hashing;
};

static attempt_id identify(password_checker *checker, const password_attempt *attempt) {
    const span parts[] = {span_make(checker->secret, sizeof checker->secret),
                          attempt->user,
                          SPAN("\0"),
                          span_of(attempt->hash),
                          SPAN("\0"),
                          attempt->password,
                          span_make(&attempt->is_decoy, sizeof attempt->is_decoy)};
    attempt_id id;
    bool ok = EVP_DigestInit_ex(checker->digest, checker->sha256, NULL);
    for (size_t i = 0; ok && i < COUNT_OF(parts); i++)
        ok = EVP_DigestUpdate(checker->digest, parts[i].data, parts[i].size);
    if (!ok || !EVP_DigestFinal_ex(checker->digest, id.bytes, NULL))
        memory_fail();
    return id;
}

static bool ids_equal(const attempt_id *a, const attempt_id *b) {
    return memcmp(a, b, sizeof *a) == 0;
}

static recent_success *slot_of(const password_checker *checker, const attempt_id *id) {
    return &checker->successes[(id->bytes[0] << 8 | id->bytes[1]) % SUCCESS_SLOTS];
}

static bool was_lately_right(const password_checker *checker, const attempt_id *id) {
    const recent_success *slot = checker->successes ? slot_of(checker, id) : NULL;
    return slot && ids_equal(&slot->id, id) && loop_now_ms(checker->loop) < slot->until_ms;
}

static void remember_success(password_checker *checker, const attempt_id *id) {
    if (!checker->successes)
        checker->successes = memory_zeroed(SUCCESS_SLOTS, sizeof(recent_success));
    *slot_of(checker, id) = (recent_success){*id, loop_now_ms(checker->loop) + SUCCESS_LIFETIME_MS};
}

static void check_end(password_check *check, password_verdict verdict) {
    for (list *link; (link = list_pop_front(&check->waiters));) {
        password_wait *wait = CONTAINER_OF(link, password_wait, link);
        wait->verdict = verdict;
        task_defer(wait->resume);
    }
    list_remove(&check->link);
    memory_free_secret_text(check->password);
    memory_free_secret_text(check->hash);
    free(check);
}

static void start_next(password_checker *checker) {
    if (checker->running || list_is_empty(&checker->queue))
        return;
    checker->running = CONTAINER_OF(list_pop_front(&checker->queue), password_check, link);
    metric_add(&hashes, 1);
    work_start(&checker->hashing);
}

/* On the pool. */
static void hash_password(loop_work *hashing) {
    password_check *check = CONTAINER_OF(hashing, password_checker, hashing)->running;
    check->matches = password_hash_matches(check->hash, check->password);
}

static void take_result(loop_work *hashing) {
    password_checker *checker = CONTAINER_OF(hashing, password_checker, hashing);
    password_check *check = checker->running;
    bool is_right = check->matches && !check->is_decoy;
    if (is_right)
        remember_success(checker, &check->id);
    check_end(check, is_right ? PASSWORD_RIGHT : PASSWORD_WRONG);
    checker->running = NULL;
    start_next(checker);
}

static password_check *find_check(password_checker *checker, const attempt_id *id) {
    if (checker->running && ids_equal(&checker->running->id, id))
        return checker->running;
    LIST_EACH (link, &checker->queue)
        if (ids_equal(&CONTAINER_OF(link, password_check, link)->id, id))
            return CONTAINER_OF(link, password_check, link);
    return NULL;
}

/* Gives the check its turn. If the queue overflows, the last in it is dropped. */
static void enqueue(password_checker *checker, password_check *check) {
    span client = address_client_prefix(&check->client);
    size_t count = 0;
    LIST_EACH (link, &checker->queue) {
        const password_check *other = CONTAINER_OF(link, password_check, link);
        check->turn += span_equal(address_client_prefix(&other->client), client);
        count++;
    }
    list *ahead = checker->queue.previous;
    while (ahead != &checker->queue &&
           CONTAINER_OF(ahead, password_check, link)->turn > check->turn)
        ahead = ahead->previous;
    list_push_front(ahead, &check->link);
    if (count == PASSWORD_QUEUE_MOST_CHECKS)
        check_end(CONTAINER_OF(checker->queue.previous, password_check, link), PASSWORD_BUSY);
}

static void join(password_check *check, password_wait *wait) {
    wait->verdict = PASSWORD_PENDING;
    wait->check = check;
    list_push_back(&check->waiters, &wait->link);
}

void password_checker_ask(password_checker *checker, const password_attempt *attempt,
                          password_wait *wait) {
    attempt_id id = identify(checker, attempt);
    if (was_lately_right(checker, &id)) {
        wait->verdict = PASSWORD_RIGHT;
        return;
    }
    password_check *check = find_check(checker, &id);
    if (check) {
        join(check, wait);
        return;
    }
    check = NEW(password_check);
    *check =
        (password_check){.id = id,
                         .client = *attempt->client,
                         .hash = memory_copy_text(attempt->hash),
                         .password = memory_copy(attempt->password.data, attempt->password.size),
                         .is_decoy = attempt->is_decoy};
    list_init(&check->waiters);
    join(check, wait);
    enqueue(checker, check);
    start_next(checker);
}

void password_wait_cancel(password_wait *wait) {
    if (!list_is_linked(&wait->link))
        return;
    list_remove(&wait->link);
    if (list_is_empty(&wait->check->waiters) && list_is_linked(&wait->check->link))
        check_end(wait->check, PASSWORD_BUSY);
}

password_checker *password_checker_create(event_loop *loop) {
    password_checker *checker = NEW(password_checker);
    checker->loop = loop;
    random_secure(checker->secret, sizeof checker->secret);
    checker->sha256 = memory_checked(EVP_MD_fetch(NULL, "SHA256", NULL));
    checker->digest = memory_checked(EVP_MD_CTX_new());
    list_init(&checker->queue);
    work_init(&checker->hashing, loop, hash_password, take_result);
    return checker;
}

void password_checker_destroy(password_checker *checker) {
    ASSERT(list_is_empty(&checker->queue));
    work_cancel_and_wait(&checker->hashing);
    if (checker->running)
        check_end(checker->running, PASSWORD_BUSY);
    EVP_MD_CTX_free(checker->digest);
    EVP_MD_free(checker->sha256);
    free(checker->successes);
    memory_free_secret(checker, sizeof *checker);
}
