/* How a node is doing: a verdict, the problems behind it, and its recent traffic. The node's
 * modules each add what they know. Its brief form travels to other nodes. No I/O. */
#pragma once

#include "base/core/buffer.h"
#include "base/core/fault.h"

#include <jansson.h>

typedef enum node_verdict {
    VERDICT_OK,
    VERDICT_DEGRADED, /* something needs attention, but most clients are served */
    VERDICT_FAILING,  /* most clients are not */
} node_verdict;

const char *node_verdict_name(node_verdict verdict);

/* For the share of requests that fail: degraded from 1%, and failing from half. One or two failures
 * are not enough, since one stray request can cause them on an idle node. */
node_verdict node_verdict_of_failures(double failed, double requests);

/* Under 14 days, and under a sixth of its lifetime, since a short-lived one is always near its end.
 */
bool summary_certificate_ends_soon(int64_t starts_s, int64_t expires_s, int64_t now_s);

enum { SUMMARY_PROBLEMS_MOST = 8, SUMMARY_BRIEF_MOST_BYTES = 1024 };

typedef struct node_problem {
    node_verdict verdict;
    int64_t since_s; /* since 1970; 0 if unknown */
    fault what;
} node_problem;

/* All zero is a node that is well. */
typedef struct node_summary {
    node_verdict verdict;                         /* the worst of its problems' */
    node_problem problems[SUMMARY_PROBLEMS_MOST]; /* the worst first, then as they were added */
    size_t problem_count, omitted_count;

    bool serves_requests; /* the rest is set */
    double requests_per_s, failed_per_s, p99_ms;
    uint64_t connections;
    const char *failure_cause; /* the commonest, in words that hold no user's text; or NULL */
} node_summary;

/* Beyond the limit, the least grave problem is only counted. */
void summary_add_problem(node_summary *summary, node_verdict verdict, int64_t since_s,
                         const char *format, ...) PRINTF_LIKE(4, 5);

/* Adds the problems of `part`. */
void summary_merge_problems(node_summary *summary, const node_summary *part);

/* Sets `verdict`, `problems` and `problems_omitted` in a JSON object. */
void summary_report(const node_summary *summary, json_t *into);

/* The brief form, a JSON object: the verdict, the traffic, and one `problem`. If `is_public`, that
 * is only the cause of failures, since the problems' texts may need the token. */
MUST_USE json_t *summary_brief(const node_summary *summary, bool is_public);

/* The response header in which /ready carries the public brief. */
#define SUMMARY_FIELD "Tlsfarm-Summary"

/* Appends a brief as one line of ASCII within the limit, shortening its problem if need be. */
void summary_brief_write(json_t *brief, buffer *out);

/* Another node's brief, with only the known keys and those of the right type. NULL if the text is
 * over the limit or is no brief. */
MUST_USE json_t *summary_brief_parse(span text);

/* A whole farm, from an array of nodes. Each is an object with an `address` or a member's `role`
 * and `name`, a `state`, perhaps `left` or a `problem`, and its brief as `summary` if it has sent
 * one. `good_state` is the state of a node that is present. */
node_summary summary_of_farm(const json_t *nodes, const char *good_state);

/* The same as the `farm_summary` of /v1/status. */
MUST_USE json_t *summary_of_farm_report(const json_t *nodes, const char *good_state);

/* A JSON number with three significant digits, or more before the point. */
MUST_USE json_t *summary_figure(double value);
