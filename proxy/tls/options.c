#include "proxy/tls/options.h"

#include "base/config/config.h"
#include "base/config/option_value.h"
#include "dcache/revocations.h"
#include "proxy/tls/hello.h"

#include <ctype.h>

static const char *const version_names[] = {"1.2", "1.3", NULL};

static const option protocol_rows[] = {
    {"min_version", OPTION_CHOICE, offsetof(tls_options, min_version), .choices = version_names,
     .fallback = "1.2", .help = "The oldest TLS version that a client may use."},
    {"max_version", OPTION_CHOICE, offsetof(tls_options, max_version), .choices = version_names,
     .fallback = "1.3", .help = "The newest TLS version that a client may use."},
    {"ciphers", OPTION_TEXT, offsetof(tls_options, ciphers), .list = true,
     .help = "Cipher suites, best first, by OpenSSL's or IANA's names, or as an OpenSSL cipher "
             "string. A version for which none is named keeps the default: AES-GCM and ChaCha20 "
             "with ECDHE, less any that the system's policy forbids."},
    {"groups", OPTION_TEXT, offsetof(tls_options, groups), .list = true,
     .help = "Key exchange groups, best first, such as `[\"?X25519MLKEM768\", X25519, P-256]`. "
             "A name that begins with `?` is left out where OpenSSL lacks it. The default is the "
             "system's policy, from `openssl.cnf`."},
};

static void check_versions(config *file, void *loaded) {
    const tls_options *options = loaded;
    if (options->min_version > options->max_version)
        config_fault(file, &options->min_version,
                     "`min_version` is above `max_version`, so no client could connect; swap them");
}

const option_table tls_option_table = {OPTION_ROWS(tls_options, protocol_rows),
                                       .finish = check_versions};

static const char *const mode_names[] = {"cache", "tickets", NULL};

static const option session_rows[] = {
    {"mode", OPTION_CHOICE, offsetof(tls_session_options, mode), .choices = mode_names,
     .fallback = "cache",
     .help = "With `cache` the farm keeps each session. With `tickets` the client keeps it, "
             "encrypted under keys that the farm makes and rotates."},
    {"lifetime", OPTION_DURATION, offsetof(tls_session_options, lifetime_ms), .fallback = "2h",
     .least = 1000, .most = REVOCATION_LIFETIME_MS,
     .help = "How long a session resumes, counted from its full handshake."},
    {"ticket_rotation", OPTION_DURATION, offsetof(tls_session_options, ticket_rotation_ms),
     .least = 500, .most = REVOCATION_LIFETIME_MS,
     .help = "How often each proxy changes its ticket key. The default is half of `lifetime`, and "
             "an hour at most."},
};

enum { TICKET_KEYS_MAX = 10000 }; /* alive at once, from one proxy */

static void check_rotation(config *file, void *loaded) {
    const tls_session_options *options = loaded;
    if (options->ticket_rotation_ms &&
        options->lifetime_ms / options->ticket_rotation_ms > TICKET_KEYS_MAX)
        config_fault(file, &options->ticket_rotation_ms,
                     "this would keep over %d keys alive for each proxy; lengthen "
                     "`ticket_rotation` or shorten `lifetime`",
                     TICKET_KEYS_MAX);
}

const option_table tls_session_option_table = {OPTION_ROWS(tls_session_options, session_rows),
                                               .finish = check_rotation};

/* What is wrong with a host name that has no wildcard, or NULL. */
static const char *host_flaw(span name) {
    address numeric;
    if (span_starts_with(name, SPAN("[")) && span_ends_with(name, SPAN("]")) &&
        address_from_host(&numeric, span_make(name.data + 1, name.size - 2), 0))
        return NULL;
    if (span_has(name, '/') || span_has(name, ':'))
        return "give the name alone, with no scheme, port or path";
    if (span_has(name, '*') || span_starts_with(name, SPAN(".")))
        return "a wildcard is the whole first label, as in \"*.example.com\"";
    if (name.size == 0 || name.size > HELLO_NAME_MAX || memmem(name.data, name.size, "..", 2))
        return "it is empty, too long, or has an empty label";
    for (size_t i = 0; i < name.size; i++) {
        unsigned char c = (unsigned char)name.data[i];
        if (c >= 0x80)
            return "write an international name in its xn-- form";
        if (c == ' ' || c == ',')
            return "write several names as a list: [a.example, b.example]";
        if (!isalnum(c) && !strchr("-._", c))
            return "it may hold only letters, digits, '-', '_' and '.'";
    }
    return NULL;
}

static bool parse_host(config *file, const char *text, void *field, fault *why) {
    span name = span_of(text);
    address numeric;
    if (span_has(name, ':') && address_from_host(&numeric, name, 0)) /* Host has it in brackets */
        name = arena_printf(config_arena(file), "[%s]", text);
    if (span_ends_with(name, SPAN(".")))
        name.size--;
    span below_wildcard = span_starts_with(name, SPAN("*.")) ? span_after(name, 2) : name;
    const char *flaw = span_equal(name, SPAN("*")) ? NULL : host_flaw(below_wildcard);
    if (flaw)
        return fault_set(why, "\"%s\" is not a host name; %s", text, flaw);

    char *lower = arena_zeroed(config_arena(file), name.size + 1);
    for (size_t i = 0; i < name.size; i++)
        lower[i] = ascii_lower(name.data[i]);
    *(const char **)field = lower;
    return true;
}

static const option_custom host_type = {"host name", sizeof(const char *), parse_host};

static bool parse_listener(config *file, const char *text, void *field, fault *why) {
    site_listener *named = field;
    named->text = text;
    uint64_t port;
    named->is_port_only = span_to_u64(span_trim(span_of(text)), &port) && port <= UINT16_MAX;
    if (!named->is_port_only)
        return option_value_parse(file, &(option){.type = OPTION_ADDRESS}, text, &named->at, why);
    named->at = address_from_bytes(SPAN("\0\0\0\0"), (uint16_t)port);
    return true;
}

static const option_custom listener_type = {"address or port", sizeof(site_listener),
                                            parse_listener};

bool site_listener_covers(const site_listener *named, const address *listener) {
    return named->is_port_only ? address_port(&named->at) == address_port(listener)
                               : address_equal(&named->at, listener);
}

bool tls_site_listens_at(const tls_site_options *site, const address *listener) {
    for (size_t i = 0; listener && i < site->listeners.count; i++)
        if (site_listener_covers(&site->listeners.items[i], listener))
            return true;
    return !listener || site->listeners.count == 0;
}

bool tls_sites_share_listener(const tls_site_options *a, const tls_site_options *b) {
    for (size_t i = 0; i < a->listeners.count; i++)
        if (tls_site_listens_at(b, &a->listeners.items[i].at))
            return true;
    for (size_t i = 0; i < b->listeners.count; i++)
        if (tls_site_listens_at(a, &b->listeners.items[i].at))
            return true;
    return a->listeners.count == 0;
}

static const option site_rows[] = {
    {"hosts", OPTION_CUSTOM, offsetof(tls_site_options, hosts), .custom = &host_type, .list = true,
     .help = "The names that the site answers to. `*.example.com` stands for one label. A site "
             "with none answers to every name that no other site has."},
    {"listen", OPTION_CUSTOM, offsetof(tls_site_options, listeners), .custom = &listener_type,
     .list = true,
     .help = "Limits the site to these addresses of `proxy.listen`, or to those with these ports. "
             "On the others its names are unknown, or may be another site's. Default: all."},
    {"acme", OPTION_BOOL, offsetof(tls_site_options, uses_acme), .fallback = "false",
     .help = "In place of `cert` and `key`: obtains and renews a certificate for `hosts`; see "
             "[ACME](guides/acme.md)."},
    {"cert", OPTION_PATH, offsetof(tls_site_options, certs), .list = true,
     .help = "The certificate and its chain, as PEM, DER or PKCS#12. List two files to serve ECDSA "
             "and RSA side by side. Without one, or `acme`, the site serves only plain listeners."},
    {"key", OPTION_PATH, offsetof(tls_site_options, keys), .list = true,
     .help = "The private key for each `cert`, in the same order. Not needed where `cert` holds "
             "the key."},
    {"passphrase_file", OPTION_PATH, offsetof(tls_site_options, passphrase_file),
     .help = "A file that holds the passphrase of an encrypted key or PKCS#12 file."},
    {"ocsp", OPTION_PATH, offsetof(tls_site_options, ocsp_responses), .list = true,
     .help = "An OCSP response to staple to each `cert`, in the same order. It is sent until it "
             "expires; a renewed file is noticed."},
    {"ocsp_fetch", OPTION_BOOL, offsetof(tls_site_options, fetches_ocsp), .fallback = "false",
     .help = "Fetches an OCSP response for each `cert` from the responder that it names, staples "
             "it, and keeps it fresh."},
    {"client_ca", OPTION_PATH, offsetof(tls_site_options, client_ca),
     .help = "Requires a client certificate that one of the CAs in this file issued. CRLs in the "
             "file apply too."},
    {"client_crl", OPTION_PATH, offsetof(tls_site_options, client_crls), .list = true,
     .help = "Certificate revocation lists for `client_ca`. Once there is any, a client whose "
             "issuer has no current one is refused."},
    {"client_cert_optional", OPTION_BOOL, offsetof(tls_site_options, client_cert_optional),
     .fallback = "false",
     .help = "Also lets in a client that shows no certificate. One that shows a bad certificate is "
             "still refused."},
    {"alpn", OPTION_TEXT, offsetof(tls_site_options, alpn), .list = true,
     .help = "For a `tcp://` site: the protocols to offer by ALPN, the preferred first. A client "
             "that asks only for others is refused. Default: none is chosen."},
};

static void check_site(config *file, void *loaded) {
    const tls_site_options *site = loaded;
    if (site->keys.count > 0 && site->keys.count != site->certs.count)
        config_fault(file, &site->keys,
                     "`key` names %zu file(s) and `cert` %zu; give one key for each certificate, "
                     "and keep a chain in its certificate's file",
                     site->keys.count, site->certs.count);
    if (site->ocsp_responses.count > site->certs.count)
        config_fault(file, &site->ocsp_responses,
                     "`ocsp` names more files than `cert`; give at most one for each certificate");
    for (size_t i = 0; i < site->alpn.count; i++)
        if (site->alpn.items[i][0] == '\0' || strlen(site->alpn.items[i]) > UINT8_MAX ||
            strchr(site->alpn.items[i], ','))
            config_fault(file, &site->alpn.items[i],
                         "alpn: write a list of names of 1 to 255 bytes, such as [h2, http/1.1]");
    if (site->uses_acme && site->certs.count > 0)
        config_fault(file, &site->uses_acme,
                     "`acme` takes the place of `cert`; remove one of them");
    if (site->fetches_ocsp && site->certs.count == 0)
        config_fault(file, &site->fetches_ocsp, "`ocsp_fetch` is for a site with a `cert`");
    if (site->client_ca && !tls_site_has_certificate(site))
        config_fault(file, &site->client_ca, "`client_ca` needs TLS; give the site a `cert`");
    if (!site->client_ca && site->client_crls.count > 0)
        config_fault(file, &site->client_crls, "`client_crl` has no effect; add `client_ca`");
    if (!site->client_ca && site->client_cert_optional)
        config_fault(file, &site->client_cert_optional,
                     "`client_cert_optional` has no effect; add `client_ca`");
}

const option_table tls_site_option_table = {OPTION_ROWS(tls_site_options, site_rows),
                                            .finish = check_site};
