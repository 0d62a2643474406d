/* Takes every signal that would otherwise end a node without a word, except those of a crash.
 * Private to service.c. Main thread. */
#pragma once

#include "base/event/loop.h"

typedef struct signal_watch signal_watch;
typedef void signal_function(void *context, int number);

/* Keeps them waiting until signals_watch, apart from those that mean "stop". */
void signals_hold(void);

/* `act` is called on the loop, once for each signal that comes. */
signal_watch *signals_watch(event_loop *loop, signal_function *act, void *context);

/* Signals that come later are held for good, so that none can spoil a clean exit. */
void signals_unwatch(signal_watch *self);
