/* Finds out which TLS servers resume which one's sessions. Every call blocks. */
#pragma once

#include "cli/client/visit.h"

enum { SURVEY_SERVERS_MAX = 64 };

typedef struct survey_server {
    const char *label; /* as the user wrote it */
    endpoint name;
    address at;
    bool is_down;
    fault why; /* if down */
} survey_server;

/* What became of a session from one server at another. */
typedef enum finding {
    FINDING_UNTESTED, /* one of the two is down, or the mechanism was not asked for */
    FINDING_RESUMED,
    FINDING_NOT_RESUMED,
    FINDING_NOT_ISSUED, /* the first gives no session of this kind */
} finding;

typedef struct survey {
    const visitor *client;
    uint64_t timeout_ms;
    survey_server servers[SURVEY_SERVERS_MAX];
    size_t server_count;
    bool uses_mechanism[MECHANISM_COUNT];

    /* Keeps a spare session for each pair, to offer in the round in which its issuer is found down:
     * the very case that a farm exists for. */
    bool keeps_spares;
    SSL_SESSION *spares[MECHANISM_COUNT][SURVEY_SERVERS_MAX][SURVEY_SERVERS_MAX];

    finding findings[MECHANISM_COUNT][SURVEY_SERVERS_MAX][SURVEY_SERVERS_MAX]; /* [from][to] */
} survey;

/* Tries every pair by every mechanism. Each try has a session of its own, as tickets may be good
 * for one use. False on an interrupt. */
MUST_USE bool survey_run_round(survey *state);
void survey_drop_spares(survey *state);

typedef struct survey_counts {
    size_t resumed, gaps;
} survey_counts;

/* A mechanism by which nothing resumes, not even on the server that issued it, is switched off
 * and has no gaps. */
survey_counts survey_count(const survey *state, mechanism kind);
survey_counts survey_count_all(const survey *state);
size_t survey_count_down(const survey *state);
