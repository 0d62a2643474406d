#include "proxy/acme/authorization.h"

#include "base/telemetry/log.h"
#include "base/tls/library.h"
#include "proxy/acme/dns_program.h"
#include "proxy/acme/jws.h"
#include "proxy/acme/x509.h"
#include "proxy/tls/challenge.h"

#define ANSWER_LIFETIME_MS ((uint64_t)30 * 60 * 1000)

typedef struct authorization {
    const char *url;
    const char *host;       /* ours, with no wildcard */
    authority_reply latest; /* about the authorization */
    const json_t *challenge;
    acme_challenge type;
    bool is_presented;
    const char *name, *value; /* of the answer: a record of the farm's, or a TXT record */
} authorization;

/* The authority's spelling is not used, so that it cannot choose what `dns_program` is given. */
static const char *find_host(const acme_wanted *wanted, const json_t *document) {
    const char *named = member_text(json_object_get(document, "identifier"), "value");
    for (size_t i = 0; i < wanted->hosts.count; i++) {
        const char *host = wanted->hosts.items[i];
        host += host[0] == '*' ? 2 : 0;
        address ours, theirs;
        if (acme_host_address(host, &ours)
                ? address_from_host(&theirs, span_of(named), 0) && address_equal(&ours, &theirs)
                : span_equal_nocase(span_of(host), span_of(named)))
            return host;
    }
    return NULL;
}

static bool is_token(const char *text) {
    enum { LONGEST_TOKEN = 200 };
    return jws_is_base64url(text) && strlen(text) <= LONGEST_TOKEN;
}

/* One that is under way already comes first, then the preferred one, then the config's order. */
static void choose_challenge(authorization *self, const acme_options *options,
                             acme_challenge preferred) {
    const json_t *offered = json_object_get(self->latest.document, "challenges");
    int best = 0;
    for (size_t k = 0; k < options->challenges.count; k++) {
        acme_challenge type = options->challenges.items[k];
        for (size_t i = 0; i < json_array_size(offered); i++) {
            const json_t *challenge = json_array_get(offered, i);
            int merit = !member_is(challenge, "status", "pending") ? 3 : type == preferred ? 2 : 1;
            if (merit > best && member_is(challenge, "type", acme_challenge_names[type]) &&
                is_token(member_text(challenge, "token"))) {
                best = merit;
                self->challenge = challenge;
                self->type = type;
            }
        }
    }
}

static void make_answer(authority *ca, authorization *self) {
    memory_arena *arena = &ca->arena;
    const char *token = member_text(self->challenge, "token");
    span proof = jws_key_authorization(arena, ca->account_key, token);
    if (self->type == ACME_HTTP_01) {
        self->name = token;
        self->value = proof.data;
    } else if (self->type == ACME_TLS_ALPN_01) {
        self->name = acme_challenge_server_name(arena, self->host).data;
        self->value = acme_challenge_certificate(arena, self->host, proof).data;
    } else {
        tls_digest digest = tls_digest_of(proof);
        self->name = arena_printf(arena, "_acme-challenge.%s", self->host).data;
        self->value = jws_base64url(arena, tls_digest_span(&digest)).data;
    }
}

static challenge_key record_key_of(const authorization *self) {
    return challenge_key_make(self->type == ACME_HTTP_01 ? CHALLENGE_HTTP : CHALLENGE_TLS,
                              span_of(self->name));
}

static bool present(authority *ca, authorization *self) {
    make_answer(ca, self);
    self->is_presented = true;
    fault why;
    if (self->type == ACME_DNS_01)
        return dns_program_run(ca->writer.job, &ca->plan->options, "add", self->name, self->value,
                               &why) ||
               authority_fail(ca, ACME_CHALLENGE_FAILED, "%s", why.text);
    challenge_key key = record_key_of(self);
    return acme_writer_announce(&ca->writer, challenge_key_span(&key), span_of(self->value),
                                ANSWER_LIFETIME_MS, &why) ||
           authority_fail(ca, ACME_OUTAGE, "%s", why.text);
}

static void withdraw(authority *ca, const authorization *self) {
    fault why;
    challenge_key key = record_key_of(self);
    if (self->type != ACME_DNS_01)
        dcache_delete(ca->writer.client, challenge_key_span(&key), 0, NULL);
    else if (!dns_program_run(ca->writer.job, &ca->plan->options, "remove", self->name, self->value,
                              &why))
        log_warning("acme: %s", why.text);
}

static bool is_pending(const authorization *self) {
    return member_is(self->latest.document, "status", "pending");
}

static bool prepare(authority *ca, authorization *self, const acme_wanted *wanted,
                    acme_challenge preferred) {
    if (!self->url)
        return authority_fail(ca, ACME_REFUSED, "the order's authorizations are malformed");
    if (!authority_post(ca, self->url, NULL, &self->latest))
        return false;
    self->host = find_host(wanted, self->latest.document);
    if (!self->host)
        return authority_fail(ca, ACME_REFUSED, "%s is about a name that we did not ask for",
                              self->url);
    choose_challenge(self, &ca->plan->options, preferred);
    if (!is_pending(self))
        return true;
    if (!self->challenge)
        return authority_fail(ca, ACME_REFUSED,
                              "the authority offers none of `acme.challenges` for %s", self->host);
    return present(ca, self);
}

static bool ask_for_validation(authority *ca, authorization *self) {
    authority_reply reply;
    if (!is_pending(self) || !member_is(self->challenge, "status", "pending"))
        return true;
    if (authority_post(ca, member_text(self->challenge, "url"), json_object(), &reply)) {
        self->latest.retry_after_ms = reply.retry_after_ms;
        return true;
    }
    /* A proxy that had the order before us may have asked a moment ago. */
    acme_failure refusal = ca->failure;
    if (refusal.kind == ACME_REFUSED && authority_post(ca, self->url, NULL, &self->latest) &&
        !is_pending(self))
        return true;
    ca->failure = refusal;
    return false;
}

/* An authority that means to try a failed validation again leaves the authorization pending, with
 * the cause in the challenge (RFC 8555 §8.2). */
static bool await_outcome(authority *ca, authorization *self) {
    bool has_ended = authority_poll(ca, self->url, "pending", &self->latest);
    if (member_is(self->latest.document, "status", "valid"))
        return true;
    const json_t *challenges = json_object_get(self->latest.document, "challenges"), *error = NULL;
    for (size_t i = 0; !error && i < json_array_size(challenges); i++)
        error = json_object_get(json_array_get(challenges, i), "error");
    if (!has_ended && !error)
        return false;
    /* If it named a time for that, the order stays open until then. */
    uint64_t retry_after_ms = has_ended ? 0 : ca->failure.retry_after_ms;
    authority_fail_with_problem(ca, retry_after_ms > 0 ? ACME_OUTAGE : ACME_CHALLENGE_FAILED,
                                error);
    ca->failure.retry_after_ms = retry_after_ms;
    return fault_prefix(&ca->failure.why, "%s for %s", acme_challenge_names[self->type],
                        self->host);
}

bool authorizations_complete(authority *ca, const acme_wanted *wanted, const json_t *order,
                             acme_challenge preferred, acme_challenge *failed) {
    const json_t *urls = json_object_get(order, "authorizations");
    size_t count = json_array_size(urls);
    if (count > ACME_MOST_NAMES)
        return authority_fail(ca, ACME_REFUSED, "the order has more authorizations than names");
    authorization *all = arena_zeroed(&ca->arena, (count + 1) * sizeof *all), *last = all;
    for (size_t i = 0; i < count; i++)
        all[i].url = json_string_value(json_array_get(urls, i));

    /* A name and its wildcard share a TXT name, so every answer is in place before any is checked.
     */
    bool done = true;
    for (size_t i = 0; done && i < count; i++)
        done = prepare(ca, last = &all[i], wanted, preferred);
    for (size_t i = 0; done && i < count; i++)
        done = ask_for_validation(ca, last = &all[i]);
    for (size_t i = 0; done && i < count; i++)
        done = await_outcome(ca, last = &all[i]);
    *failed = last->type;
    bool stays_open = !done && authority_is_unavailable(ca);
    for (size_t i = 0; i < count && !ca->writer.job->is_cancelled; i++)
        if (all[i].is_presented && (!stays_open || all[i].type == ACME_DNS_01))
            withdraw(ca, &all[i]);
    return done;
}
