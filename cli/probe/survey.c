#include "cli/probe/survey.h"

#include "cli/terminal/interrupt.h"

/* How one server's handshakes went in a round. */
typedef struct handshake_record {
    bool succeeded, was_refused;
    fault refusal;
} handshake_record;

typedef struct survey_round {
    survey *state;
    handshake_record handshakes[SURVEY_SERVERS_MAX];
} survey_round;

/* A server that dies during a connection looks like one that refuses, or gives no session. A second
 * visit tells them apart. */
static visit_result visit_until_sure(const visitor *client, const visit_plan *plan) {
    visit_result result = visit_make(client, plan);
    bool is_empty_handed = result.outcome == VISIT_DONE && !plan->offer && !result.session;
    if (result.outcome != VISIT_REFUSED && !is_empty_handed)
        return result;
    SSL_SESSION_free(result.session);
    return visit_make(client, plan);
}

static visit_result call_on(survey_round *round, size_t index, mechanism kind, SSL_SESSION *offer) {
    survey_server *server = &round->state->servers[index];
    if (server->is_down)
        return (visit_result){.outcome = VISIT_UNREACHABLE};

    visit_plan plan = {server->at, kind, offer, .depth = offer ? VISIT_HANDSHAKE : VISIT_SESSION};
    visit_result result = visit_until_sure(round->state->client, &plan);
    handshake_record *record = &round->handshakes[index];
    if (result.outcome == VISIT_DONE) {
        record->succeeded = true;
    } else if (result.outcome == VISIT_REFUSED) {
        record->was_refused = true;
        record->refusal = result.why;
        server->is_down = !visit_find_listener(&server->name, round->state->timeout_ms, &server->at,
                                               &server->why);
    } else {
        server->is_down = true;
        fault_set(&server->why, "no TLS handshake with %s: %s", server->label, result.why.text);
    }
    return result;
}

static SSL_SESSION *obtain_session(survey_round *round, size_t from, mechanism kind) {
    SSL_SESSION *session = call_on(round, from, kind, NULL).session;
    if (session && kind == MECHANISM_TLS12_TICKET && !SSL_SESSION_has_ticket(session)) {
        SSL_SESSION_free(session);
        return NULL;
    }
    return session;
}

static finding offer_session(survey_round *round, size_t to, mechanism kind, SSL_SESSION *session) {
    visit_result result = call_on(round, to, kind, session);
    SSL_SESSION_free(result.session);
    if (result.resumed)
        return FINDING_RESUMED;
    return round->state->servers[to].is_down ? FINDING_UNTESTED : FINDING_NOT_RESUMED;
}

static finding try_pair(survey_round *round, mechanism kind, size_t from, size_t to) {
    survey *state = round->state;
    if (state->servers[to].is_down)
        return FINDING_UNTESTED;

    if (to > 0 && state->findings[kind][from][to - 1] == FINDING_NOT_ISSUED)
        return FINDING_NOT_ISSUED;

    SSL_SESSION **spare = &state->spares[kind][from][to];
    SSL_SESSION *session = obtain_session(round, from, kind);
    if (!session && !state->servers[from].is_down)
        return FINDING_NOT_ISSUED;
    if (!session) {
        session = *spare;
        *spare = NULL;
    } else if (state->keeps_spares) {
        SSL_SESSION *newer = obtain_session(round, from, kind);
        if (newer) {
            SSL_SESSION_free(*spare);
            *spare = newer;
        }
    }
    finding found = session ? offer_session(round, to, kind, session) : FINDING_UNTESTED;
    SSL_SESSION_free(session);
    return found;
}

/* One that refused every handshake is as good as down. */
static void discount_if_unwilling(survey_round *round, size_t index) {
    survey *state = round->state;
    survey_server *server = &state->servers[index];
    const handshake_record *record = &round->handshakes[index];
    if (record->succeeded || !record->was_refused || server->is_down)
        return;
    server->is_down = true;
    fault_set(&server->why, "no TLS handshake with %s: %s", server->label, record->refusal.text);
    for (mechanism kind = 0; kind < MECHANISM_COUNT; kind++)
        for (size_t other = 0; other < state->server_count; other++)
            state->findings[kind][index][other] = state->findings[kind][other][index] =
                FINDING_UNTESTED;
}

bool survey_run_round(survey *state) {
    survey_round round = {.state = state};
    size_t count = state->server_count;
    for (survey_server *server = state->servers; server < state->servers + count; server++)
        server->is_down =
            !visit_find_listener(&server->name, state->timeout_ms, &server->at, &server->why);

    for (mechanism kind = 0; kind < MECHANISM_COUNT; kind++)
        for (size_t from = 0; from < count && state->uses_mechanism[kind]; from++)
            for (size_t to = 0; to < count && !interrupt_is_pending(); to++)
                state->findings[kind][from][to] = try_pair(&round, kind, from, to);

    for (size_t i = 0; i < count; i++)
        discount_if_unwilling(&round, i);
    return !interrupt_is_pending();
}

void survey_drop_spares(survey *state) {
    for (mechanism kind = 0; kind < MECHANISM_COUNT; kind++) {
        for (size_t from = 0; from < state->server_count; from++) {
            for (size_t to = 0; to < state->server_count; to++) {
                SSL_SESSION_free(state->spares[kind][from][to]);
                state->spares[kind][from][to] = NULL;
            }
        }
    }
}

survey_counts survey_count(const survey *state, mechanism kind) {
    survey_counts counts = {0};
    for (size_t from = 0; from < state->server_count; from++) {
        for (size_t to = 0; to < state->server_count; to++) {
            finding found = state->findings[kind][from][to];
            counts.resumed += found == FINDING_RESUMED;
            counts.gaps += found == FINDING_NOT_RESUMED || found == FINDING_NOT_ISSUED;
        }
    }
    return counts.resumed > 0 ? counts : (survey_counts){0};
}

survey_counts survey_count_all(const survey *state) {
    survey_counts all = {0};
    for (mechanism kind = 0; kind < MECHANISM_COUNT; kind++) {
        survey_counts counts = survey_count(state, kind);
        all.resumed += counts.resumed;
        all.gaps += counts.gaps;
    }
    return all;
}

size_t survey_count_down(const survey *state) {
    size_t down = 0;
    for (size_t i = 0; i < state->server_count; i++)
        down += state->servers[i].is_down;
    return down;
}
