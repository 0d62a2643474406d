#include "proxy/acme/order.h"

#include "base/telemetry/metrics.h"
#include "base/tls/library.h"
#include "proxy/acme/authorization.h"
#include "proxy/acme/jws.h"
#include "proxy/acme/x509.h"

#include <time.h>

enum { CLOCK_TOLERANCE_S = 300 };

METRIC_COUNTER(placed, METRICS_PROXY, "tlsfarm_acme_orders_total",
               "Orders that this proxy placed with the certificate authority.");

void order_forget(acme_order *order) {
    json_object_del(order->progress, "order_url");
    json_object_del(order->progress, "order_key");
}

static json_t *new_order_payload(const authority *ca, const acme_wanted *wanted) {
    json_t *identifiers = json_array();
    bool has_address = false;
    for (size_t i = 0; i < wanted->names.count; i++) {
        address numeric;
        const char *host = wanted->names.items[i];
        bool is_address = acme_host_address(host, &numeric);
        address_text text = is_address ? address_format_host(&numeric) : (address_text){0};
        json_array_append_new(identifiers, json_pack("{ss ss}", "type", is_address ? "ip" : "dns",
                                                     "value", is_address ? text.text : host));
        has_address |= is_address;
    }
    const json_t *profiles = json_object_get(json_object_get(ca->directory, "meta"), "profiles");
    const char *profile = ca->plan->options.profile;
    if (!profile && has_address && json_object_get(profiles, "shortlived"))
        profile = "shortlived";
    return json_pack("{so ss*}", "identifiers", identifiers, "profile", profile);
}

/* An authority that has no profiles would pass over the request for one in silence. */
static bool check_profile(authority *ca) {
    const json_t *profiles = json_object_get(json_object_get(ca->directory, "meta"), "profiles");
    const char *profile = ca->plan->options.profile;
    return !profile || profiles ||
           authority_fail(ca, ACME_REFUSED, "the authority has no profiles; remove `profile: %s`",
                          profile);
}

static bool post_order(authority *ca, const acme_order *order, authority_reply *reply) {
    const char *url = member_text(ca->directory, "newOrder");
    if (*order->replaces && *member_text(ca->directory, "renewalInfo")) {
        json_t *payload = new_order_payload(ca, order->wanted);
        member_set_text(payload, "replaces", order->replaces);
        if (authority_post(ca, url, payload, reply))
            return true;
        /* It may be replaced already, or another account's (RFC 9773 §5). */
        if (ca->failure.kind != ACME_REFUSED)
            return false;
    }
    return authority_post(ca, url, new_order_payload(ca, order->wanted), reply);
}

static bool place(authority *ca, acme_order *order, authority_reply *reply) {
    if (!check_profile(ca) || !post_order(ca, order, reply))
        return false;
    metric_add(&placed, 1);
    order->is_placed = true;
    if (!*reply->location || !reply->document)
        return authority_fail(ca, ACME_OUTAGE, "the answer to a new order is malformed");
    member_set_text(order->progress, "order_url", reply->location);
    member_set_text(order->progress, "order_key",
                    acme_key_generate(&ca->arena, order->wanted->key_type).data);
    return authority_publish(ca, ACME_PROGRESS, &order->wanted->id, order->progress);
}

static bool resume_or_place(authority *ca, acme_order *order, authority_reply *reply) {
    const char *url = member_text(order->progress, "order_url");
    if (*url) {
        bool is_known = authority_post(ca, url, NULL, reply);
        if (is_known && !member_is(reply->document, "status", "invalid"))
            return true;
        if (!is_known && ca->failure.kind != ACME_REFUSED)
            return false;
        order_forget(order);
    }
    return place(ca, order, reply);
}

static bool finalize(authority *ca, const acme_order *order, authority_reply *reply) {
    EVP_PKEY *key = acme_key_parse(order->key, order->wanted->key_type);
    if (!key)
        return authority_fail(ca, ACME_REFUSED, "the open order's key is damaged");
    span csr = jws_base64url(&ca->arena, acme_csr_make(&ca->arena, key, &order->wanted->names));
    EVP_PKEY_free(key);
    return authority_post(ca, member_text(reply->document, "finalize"),
                          json_pack("{ss}", "csr", csr.data), reply);
}

static bool check_dates(const credential *issued, fault *why) {
    int64_t now_s = time(NULL);
    if (issued->expires_s <= now_s)
        return fault_set(why, "it has expired, by this host's clock");
    return tls_time_s(X509_get0_notBefore(issued->leaf)) <= now_s + CLOCK_TOLERANCE_S ||
           fault_set(why, "it is not valid yet, by this host's clock");
}

static bool download(authority *ca, acme_order *order, const char *url) {
    authority_reply reply;
    if (!authority_post(ca, url, NULL, &reply))
        return false;
    order->chain = reply.body.data;
    fault why;
    if (acme_certificate_load(&order->issued, order->key, order->chain, &order->wanted->hosts,
                              &why) &&
        check_dates(&order->issued, &why))
        return true;
    credential_free(&order->issued);
    return authority_fail(ca, ACME_REFUSED, "the new certificate is unfit: %s", why.text);
}

bool order_complete(authority *ca, acme_order *order) {
    authority_reply reply = {0};
    if (!resume_or_place(ca, order, &reply))
        return false;
    const char *url = member_text(order->progress, "order_url");
    order->key = arena_copy_text(&ca->arena, member_text(order->progress, "order_key"));
    if (member_is(reply.document, "status", "pending") &&
        !(authorizations_complete(ca, order->wanted, reply.document, order->preferred,
                                  &order->failed) &&
          authority_poll(ca, url, "pending", &reply)))
        return false;
    if (member_is(reply.document, "status", "ready") && !finalize(ca, order, &reply))
        return false;
    if (!authority_poll(ca, url, "processing", &reply))
        return false;
    if (!member_is(reply.document, "status", "valid"))
        return authority_fail_with_problem(ca, ACME_REFUSED,
                                           json_object_get(reply.document, "error"));
    return download(ca, order, member_text(reply.document, "certificate"));
}
