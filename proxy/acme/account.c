#include "proxy/acme/account.h"

#include "base/telemetry/log.h"
#include "proxy/acme/jws.h"
#include "proxy/acme/x509.h"

static bool save(authority *ca, json_t *account) {
    return authority_publish(ca, ACME_ACCOUNT, &ca->plan->account_id, account);
}

/* The key is published before it is registered, since a binding may work only once. */
static bool obtain_key(authority *ca, json_t *account) {
    ca->account_key = acme_key_parse(member_text(account, "key"), ACME_KEY_ECDSA);
    if (ca->account_key)
        return true;
    const char *pem = acme_key_generate(&ca->arena, ACME_KEY_ECDSA).data;
    ca->account_key = acme_key_parse(pem, ACME_KEY_ECDSA);
    member_set_text(account, "key", pem);
    json_object_del(account, "url");
    return save(ca, account);
}

static json_t *contact_payload(const char *email) {
    return email ? json_pack("{s[s+]}", "contact", "mailto:", email) : json_object();
}

static bool register_key(authority *ca, json_t *account) {
    const acme_options *options = &ca->plan->options;
    const char *url = member_text(ca->directory, "newAccount");
    json_t *payload = contact_payload(options->email);
    json_object_set_new(payload, "termsOfServiceAgreed", json_true());
    if (options->eab_key_id)
        json_object_set_new(payload, "externalAccountBinding",
                            jws_bind_account(ca->account_key, url, options->eab_key_id,
                                             buffer_span(&ca->plan->eab_key)));
    ca->account_url = NULL;
    authority_reply reply;
    if (!authority_post(ca, url, payload, &reply))
        return false;
    if (!*reply.location)
        return authority_fail(ca, ACME_OUTAGE, "%s did not name the account", url);
    ca->account_url = reply.location;
    member_set_text(account, "url", reply.location);
    member_set_text(account, "email", options->email ? options->email : "");
    const char *terms = member_text(json_object_get(ca->directory, "meta"), "termsOfService");
    log_info("acme: registered the account %s%s%s", reply.location,
             *terms ? ", under the terms at " : "", terms);
    return save(ca, account);
}

/* A failure here must not cost a certificate. */
static bool update_contact(authority *ca, json_t *account) {
    const char *email = ca->plan->options.email;
    authority_reply reply;
    if (!email || member_is(account, "email", email))
        return true;
    if (!authority_post(ca, ca->account_url, contact_payload(email), &reply)) {
        log_warning("acme: cannot change the account's contact: %s", ca->failure.why.text);
        return true;
    }
    member_set_text(account, "email", email);
    return save(ca, account);
}

bool account_use(authority *ca, json_t *account) {
    if (!obtain_key(ca, account))
        return false;
    if (!*member_text(account, "url"))
        return register_key(ca, account);
    ca->account_url = arena_copy_text(&ca->arena, member_text(account, "url"));
    return update_contact(ca, account);
}

bool account_register_again(authority *ca, json_t *account) {
    return register_key(ca, account);
}
