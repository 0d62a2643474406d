#include "proxy/acme/plan.h"

#include "base/core/hash_map.h"
#include "base/core/memory.h"
#include "base/system/file.h"
#include "base/tls/library.h"
#include "proxy/acme/jws.h"

#include <unistd.h>

bool acme_host_address(const char *host, address *numeric) {
    span text = span_of(host);
    if (span_starts_with(text, SPAN("[")))
        text = span_make(text.data + 1, text.size - 2);
    return address_from_host(numeric, text, 0);
}

static acme_id id_of(span description) {
    tls_digest digest = tls_digest_of(description);
    buffer hex = {0};
    buffer_append_hex(&hex, tls_digest_span(&digest));
    acme_id id = {0};
    memcpy(id.text, buffer_text(&hex), ACME_ID_DIGITS);
    buffer_free(&hex);
    return id;
}

static const char *default_path(config *file) {
    const char *state = getenv("STATE_DIRECTORY"); /* systemd's; several are parted by colons */
    if (!state || state[0] != '/')
        return config_path(file, "acme");
    return arena_printf(config_arena(file), "%.*s/acme", (int)strcspn(state, ":"), state).data;
}

static bool plan_has_challenge(const acme_plan *plan, acme_challenge challenge) {
    for (size_t i = 0; i < plan->options.challenges.count; i++)
        if (plan->options.challenges.items[i] == challenge)
            return true;
    return false;
}

static void add_challenge(acme_plan *plan, acme_challenge challenge) {
    if (!plan_has_challenge(plan, challenge))
        plan->options.challenges.items[plan->options.challenges.count++] = challenge;
}

static void choose_challenges(acme_plan *plan, const acme_plan_input *input) {
    const acme_options *given = input->options;
    plan->options.challenges.items =
        arena_alloc(&plan->arena, ACME_CHALLENGE_COUNT * sizeof(acme_challenge));
    plan->options.challenges.count = 0;
    for (size_t i = 0; i < given->challenges.count; i++)
        add_challenge(plan, given->challenges.items[i]);
    if (given->challenges.count > 0)
        return;
    if (input->has_tls_listener)
        add_challenge(plan, ACME_TLS_ALPN_01);
    if (input->has_plain_listener)
        add_challenge(plan, ACME_HTTP_01);
    if (given->dns_program)
        add_challenge(plan, ACME_DNS_01);
}

static void copy_options(acme_plan *plan, config *file, const acme_plan_input *input) {
    acme_options *own = &plan->options;
    *own = *input->options;
    own->path = own->path ? own->path : default_path(file);
    const char **texts[] = {&own->email,   &own->directory,  &own->ca_file,      &own->path,
                            &own->profile, &own->eab_key_id, &own->eab_key_file, &own->dns_program};
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        *texts[i] = arena_copy_text(&plan->arena, *texts[i]);
    own->key_types.items = NULL; /* each wanted certificate has its own */
    own->key_types.count = 0;
    choose_challenges(plan, input);
    plan->account_id = id_of(arena_printf(&plan->arena, "%s\n%s", own->directory,
                                          own->eab_key_id ? own->eab_key_id : ""));
}

static void read_files(acme_plan *plan, config *file, const acme_options *given) {
    fault why;
    plan->client = tls_client_create(&(tls_client_options){.ca_file = given->ca_file}, &why);
    if (!plan->client)
        config_fault(file, &given->ca_file, "%s", why.text);
    if (given->dns_program && access(given->dns_program, X_OK) != 0) {
        fault_set_errno(&why, "cannot run %s", given->dns_program);
        config_fault(file, &given->dns_program, "%s", why.text);
    }
    if (!given->eab_key_file)
        return;
    char *secret = file_read_secret(given->eab_key_file, &why);
    if (!secret)
        config_fault(file, &given->eab_key_file, "%s", why.text);
    else if (!jws_decode_base64url(span_of(secret), &plan->eab_key))
        config_fault(file, &given->eab_key_file, "%s does not hold a key in base64url",
                     given->eab_key_file);
    memory_free_secret_text(secret);
}

static acme_id hold_id_of(const acme_plan *plan) {
    buffer text = {0};
    const char *email = plan->options.email;
    buffer_printf(&text, "%s\n%s\n%s", plan->account_id.text, email ? email : "",
                  id_of(buffer_span(&plan->eab_key)).text);
    acme_id id = id_of(buffer_span(&text));
    buffer_free(&text);
    return id;
}

static void check_site(const acme_plan *plan, config *file, const tls_site_options *site) {
    if (site->hosts.count == 0 || site->hosts.count > ACME_MOST_NAMES)
        config_fault(file, &site->uses_acme, "acme: list from 1 to %d names under `hosts`",
                     ACME_MOST_NAMES);
    bool has_other_than_dns =
        plan_has_challenge(plan, ACME_TLS_ALPN_01) || plan_has_challenge(plan, ACME_HTTP_01);
    for (size_t i = 0; i < site->hosts.count; i++) {
        const char *const *host = &site->hosts.items[i];
        address numeric;
        if (strcmp(*host, "*") == 0)
            config_fault(file, host, "acme: no certificate covers every name; list the names");
        else if (**host == '*' && !plan_has_challenge(plan, ACME_DNS_01))
            config_fault(file, host,
                         "acme: a wildcard needs the challenge dns-01; set proxy.acme.dns_program");
        else if (acme_host_address(*host, &numeric) && !has_other_than_dns)
            config_fault(file, host, "acme: an IP address needs tls-alpn-01 or http-01");
    }
}

static int compare_texts(const void *a, const void *b) {
    return strcmp(*(const char *const *)a, *(const char *const *)b);
}

/* Sorted and with no repeats, so that the order of `hosts` makes no difference. */
static option_texts copy_hosts(acme_plan *plan, const option_texts *given) {
    option_texts hosts = {arena_alloc(&plan->arena, given->count * sizeof(const char *)), 0};
    memcpy(hosts.items, given->items, given->count * sizeof(const char *));
    qsort(hosts.items, given->count, sizeof(const char *), compare_texts);
    for (size_t i = 0; i < given->count; i++)
        if (hosts.count == 0 || strcmp(hosts.items[i], hosts.items[hosts.count - 1]) != 0)
            hosts.items[hosts.count++] = arena_copy_text(&plan->arena, hosts.items[i]);
    return hosts;
}

static bool is_covered_by_wildcard(const char *host, const option_texts *hosts) {
    const char *parent = host[0] == '*' ? NULL : strchr(host, '.');
    for (size_t i = 0; parent && i < hosts->count; i++)
        if (hosts->items[i][0] == '*' && strcmp(hosts->items[i] + 1, parent) == 0)
            return true;
    return false;
}

/* Authorities may refuse an order with a name that a wildcard in it makes redundant. */
static option_texts names_to_order(acme_plan *plan, const option_texts *hosts) {
    option_texts names = {arena_alloc(&plan->arena, hosts->count * sizeof(const char *)), 0};
    for (size_t i = 0; i < hosts->count; i++)
        if (!is_covered_by_wildcard(hosts->items[i], hosts))
            names.items[names.count++] = hosts->items[i];
    return names;
}

/* False if `text` was seen before. */
static bool note_seen(acme_plan *plan, hash_map *seen, const char *text) {
    if (hash_map_find(seen, span_of(text)))
        return false;
    hash_map_insert(seen, ARENA_NEW(&plan->arena, hash_entry),
                    arena_copy(&plan->arena, span_of(text)));
    return true;
}

static void add_wanted(acme_plan *plan, hash_map *seen, const tls_site_options *site,
                       acme_key_type key_type) {
    acme_wanted wanted = {.hosts = copy_hosts(plan, &site->hosts), .key_type = key_type};
    wanted.names = names_to_order(plan, &wanted.hosts);
    const char *type = acme_key_type_names[key_type], *profile = plan->options.profile;
    buffer text = {0};
    for (size_t i = 0; i < wanted.hosts.count; i++)
        buffer_printf(&text, "%s\n", wanted.hosts.items[i]);
    wanted.names_id = id_of(buffer_span(&text));
    buffer_printf(&text, "\n%s\n%s\n%s", type, plan->options.directory, profile ? profile : "");
    wanted.id = id_of(buffer_span(&text));
    buffer_free(&text);
    if (!note_seen(plan, seen, wanted.id.text))
        return;
    wanted.label = arena_printf(&plan->arena, "acme:%s:%s", site->hosts.items[0], type).data;
    if (!note_seen(plan, seen, wanted.label))
        wanted.label = arena_printf(&plan->arena, "%s:%.8s", wanted.label, wanted.id.text).data;
    plan->wanted.items[plan->wanted.count++] = wanted;
}

acme_plan *acme_plan_make(config *file, const acme_plan_input *input) {
    acme_plan *plan = acme_plan_hold(NEW(acme_plan));
    if (input->sites.count == 0)
        return plan;
    const acme_options *given = input->options;
    copy_options(plan, file, input);
    read_files(plan, file, given);
    plan->hold_id = hold_id_of(plan);
    if (!given->accept_terms)
        config_fault(file, &input->sites.items[0]->uses_acme,
                     "acme: read the authority's terms of service, which you find through %s, and "
                     "then set proxy.acme.accept_terms: true",
                     acme_terms_place(given->directory));

    plan->wanted.items =
        arena_alloc(&plan->arena, input->sites.count * ACME_KEY_TYPE_COUNT * sizeof(acme_wanted));
    hash_map seen = {0};
    for (size_t i = 0; i < input->sites.count; i++) {
        const tls_site_options *site = input->sites.items[i];
        check_site(plan, file, site);
        for (size_t k = 0; site->hosts.count > 0 && k < given->key_types.count; k++)
            add_wanted(plan, &seen, site, given->key_types.items[k]);
    }
    hash_map_free(&seen);
    return plan;
}

acme_plan *acme_plan_hold(acme_plan *plan) {
    plan->holders++;
    return plan;
}

void acme_plan_release(acme_plan *plan) {
    if (!plan || --plan->holders > 0)
        return;
    if (plan->client)
        tls_client_free(plan->client);
    buffer_free_secret(&plan->eab_key);
    arena_free(&plan->arena);
    free(plan);
}
