#include "proxy/steps/allow_deny.h"

#include "base/config/config.h"

/* The word `all` is kept as a network with no address. */
static bool is_all(const network *range) {
    return !address_is_set(&range->base);
}

static bool has_all(const option_networks *ranges) {
    for (size_t i = 0; i < ranges->count; i++)
        if (is_all(&ranges->items[i]))
            return true;
    return false;
}

static bool is_listed(const option_networks *ranges, const address *client) {
    for (size_t i = 0; i < ranges->count; i++)
        if (is_all(&ranges->items[i]) || network_contains(&ranges->items[i], client))
            return true;
    return false;
}

static bool clients_parse(config *file, const char *text, void *field, fault *why) {
    (void)file;
    span written = span_trim(span_of(text));
    if (span_equal_nocase(written, SPAN("all")) || network_parse(field, written, why))
        return true;
    fault cause = *why;
    return fault_set(why, "%s; or `all`, or [] for no list", cause.text);
}

static void allow_deny_finish(config *file, void *loaded) {
    const allow_deny_options *options = loaded;
    if (options->allow.count > 0 && has_all(&options->deny))
        config_fault(file, &options->deny,
                     "deny: `all` would refuse the clients in `allow` too; remove it, since "
                     "`allow` already refuses all others");
}

void allow_deny_check_route(config *file, const allow_deny_options *own,
                            const allow_deny_options *of_site) {
    if (config_given(file, &own->allow) && !config_given(file, &own->deny) &&
        has_all(&of_site->deny))
        config_warn(file, &own->allow,
                    "allow: the site's `deny: all` refuses these clients too; add `deny: []` here");
}

static const option_custom clients_type = {"network", sizeof(network), clients_parse};

static const option rows[] = {
    {"allow", OPTION_CUSTOM, offsetof(allow_deny_options, allow), .list = true,
     .custom = &clients_type,
     .help = "Only these clients are served; others get 403. In a route, `all` removes the site's "
             "restriction."},
    {"deny", OPTION_CUSTOM, offsetof(allow_deny_options, deny), .list = true,
     .custom = &clients_type,
     .help = "These clients, or `all`, get 403, even if `allow` lists them. In a route, `[]` "
             "removes the site's restriction."},
};

const option_table allow_deny_option_table = {OPTION_ROWS(allow_deny_options, rows),
                                              .finish = allow_deny_finish};

static step_result check_address(step_call *call) {
    const allow_deny_options *options = call->options;
    request *req = call->req;
    const address *client = &req->remote_addr;
    req->is_guarded = true;
    if (is_listed(&options->deny, client))
        return step_refuse(call, REFUSAL_ADDRESS_DENIED);
    if (options->allow.count > 0 && !is_listed(&options->allow, client))
        return step_refuse(call, REFUSAL_ADDRESS_NOT_ALLOWED);
    return STEP_PASS;
}

static bool refuses_some(const void *loaded) {
    const allow_deny_options *options = loaded;
    return options->deny.count > 0 || (options->allow.count > 0 && !has_all(&options->allow));
}

const step allow_deny_step = {
    .name = "allow_deny", .run = check_address, .is_enabled = refuses_some};
