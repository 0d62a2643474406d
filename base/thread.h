/* Starts threads. */
#pragma once

#include <pthread.h>

/* The thread takes no signals and shows as `name`, of at most 15 characters. Failing to start one
 * ends the process, as running out of memory does. */
pthread_t thread_start(const char *name, void *(*run)(void *), void *argument);
