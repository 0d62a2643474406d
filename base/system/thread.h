/* Starts threads. */
#pragma once

#include <pthread.h>

/* Under `ulimit -v` or `-d`, keeps threads from using up the cap with memory that they reserve and
 * never touch. Call it before starting any. */
void thread_fit_memory_cap(void);

/* The thread takes no signals and shows as `name`, of at most 15 characters. Failing to start one
 * ends the process, as running out of memory does. */
pthread_t thread_start(const char *name, void *(*run)(void *), void *argument);
