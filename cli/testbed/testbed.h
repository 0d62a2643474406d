/* A throwaway farm of real processes, for the demo and the drills: an origin, two repositories,
 * three proxies and a spare, and a balancer. Its processes and files end with this process, however
 * that ends. Main thread only; names and addresses never change, and any thread may read those. */
#pragma once

#include "cli/client/visit.h"
#include "cli/testbed/layout.h"

typedef struct testbed_path {
    char text[PATH_MAX + 64];
} testbed_path;

/* Starts the farm and waits until it is whole. Call it while the process has one thread, after
 * interrupt_hold. Close the testbed even if this fails. */
MUST_USE bool testbed_open(testbed *bed, const testbed_plan *plan, fault *why);
void testbed_close(testbed *bed);

/* `NAME.EXTENSION` in the testbed's folder. Each node has a "yaml" and a "log". */
testbed_path testbed_file(const testbed *bed, const char *name, const char *extension);

/* A client that trusts the site. */
MUST_USE visitor *testbed_visitor(const testbed *bed, uint64_t timeout_ms, fault *why);

/* Returns at once. */
MUST_USE bool testbed_start(testbed *bed, node_id id, fault *why);

/* SIGKILL. Returns once the process is gone. */
void testbed_kill(testbed *bed, node_id id);

/* SIGTERM. Fails unless the node drains and exits with status 0. */
MUST_USE bool testbed_stop(testbed *bed, node_id id, fault *why);

/* SIGUSR2. Fails unless a successor takes over, and the old process exits with status 0. */
MUST_USE bool testbed_upgrade(testbed *bed, node_id id, fault *why);

/* The process that answers for a node, or 0. */
pid_t testbed_ask_pid(const testbed *bed, node_id id);

/* Starts the spare proxy, adds it to the balancer's config, and reloads the balancer. */
MUST_USE bool testbed_add_spare(testbed *bed, fault *why);

/* Fails if a node that should run has ended. */
MUST_USE bool testbed_check(testbed *bed, fault *why);

/* Waits until every node that should run is ready, sees the others alive and, if it is a proxy, has
 * traffic from the balancer. Fails on an interrupt too. */
MUST_USE bool testbed_await_whole(testbed *bed, fault *why);

/* Copies each node's config, log and present metrics into `folder`. */
MUST_USE bool testbed_save_logs(const testbed *bed, const char *folder, fault *why);
