#include "cli/terminal/interrupt.h"

#include "base/core/clock.h"

#include <poll.h>
#include <signal.h>

void interrupt_hold(void) {
    sigset_t held;
    sigemptyset(&held);
    sigaddset(&held, SIGINT);
    sigaddset(&held, SIGTERM);

    /* A blocked signal is kept even if it is ignored, which would defeat nohup. */
    struct sigaction on_hangup;
    if (sigaction(SIGHUP, NULL, &on_hangup) == 0 && on_hangup.sa_handler != SIG_IGN)
        sigaddset(&held, SIGHUP);
    sigprocmask(SIG_BLOCK, &held, NULL);
}

bool interrupt_is_pending(void) {
    sigset_t pending;
    sigpending(&pending);
    return sigismember(&pending, SIGINT) || sigismember(&pending, SIGTERM) ||
           sigismember(&pending, SIGHUP);
}

bool interrupt_sleep_until(uint64_t due_ms) {
    while (!interrupt_is_pending()) {
        uint64_t now_ms = clock_monotonic_ms();
        if (now_ms >= due_ms)
            return true;
        poll(NULL, 0, (int)MIN(due_ms - now_ms, INTERRUPT_POLL_MS));
    }
    return false;
}

bool interrupt_sleep(uint64_t duration_ms) {
    return interrupt_sleep_until(clock_monotonic_ms() + duration_ms);
}
