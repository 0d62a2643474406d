#include "proxy/acme/options.h"

#include "base/http/url.h"

const char *const acme_challenge_names[] = {"tls-alpn-01", "http-01", "dns-01", NULL};
const char *const acme_key_type_names[] = {"ecdsa", "rsa", NULL};

#define AT(field) offsetof(acme_options, field)
static const option rows[] = {
    {"accept_terms", OPTION_BOOL, AT(accept_terms), .fallback = "false",
     .help = "Agrees to the authority's terms of service. Required once a site has `acme: true`."},
    {"email", OPTION_TEXT, AT(email), .help = "The account's contact address."},
    {"directory", OPTION_TEXT, AT(directory), .fallback = ACME_DEFAULT_DIRECTORY,
     .help = "The URL of the authority's ACME directory."},
    {"ca", OPTION_PATH, AT(ca_file),
     .help = "The CAs trusted for the server at `directory`. Default: the system's."},
    {"path", OPTION_PATH, AT(path),
     .help = "A folder for this node's encrypted copy of accounts, certificates and keys. Default: "
             "`acme` in systemd's `$STATE_DIRECTORY`, or else beside the config."},
    {"challenges", OPTION_CHOICE, AT(challenges), .list = true, .choices = acme_challenge_names,
     .help = "The challenges to try, in this order. Default: `tls-alpn-01` with a TLS listener, "
             "`http-01` with a plain listener, and `dns-01` with `dns_program`."},
    {"key_types", OPTION_CHOICE, AT(key_types), .list = true, .choices = acme_key_type_names,
     .fallback = "ecdsa", .help = "Each site gets a certificate of each type: P-256, RSA 2048."},
    {"profile", OPTION_TEXT, AT(profile),
     .help = "One of the authority's certificate profiles. Default: none, but `shortlived` for a "
             "site with an IP address if the authority offers it."},
    {"eab_key_id", OPTION_TEXT, AT(eab_key_id),
     .help = "The key ID for external account binding, if the authority gave you one."},
    {"eab_key_file", OPTION_PATH, AT(eab_key_file),
     .help = "A file that holds the MAC key for `eab_key_id`, in base64url."},
    {"dns_program", OPTION_PATH, AT(dns_program),
     .help = "Answers `dns-01`. It is run with no shell, as `PROGRAM add|remove NAME VALUE`."},
    {"dns_timeout", OPTION_DURATION, AT(dns_timeout_ms), .fallback = "2m", .least = 100,
     .most = (uint64_t)3600 * 1000, .help = "`dns_program` is killed after this long."},
    {"retry", OPTION_DURATION, AT(retry_ms), .fallback = "5s", .least = 100,
     .most = (uint64_t)3600 * 1000,
     .help = "The pause after a first failure. It grows with each further one."},
    {"concurrency", OPTION_NUMBER, AT(concurrency), .fallback = "8", .least = 1, .most = 64,
     .help = "The most orders that the whole farm has under way."},
};

/* Plain HTTP will do only where it never leaves the machine. */
static bool is_directory_url(const char *text) {
    url parts;
    span host;
    uint16_t port;
    if (!url_split(span_of(text), &parts) || !url_split_authority(parts.authority, &host, &port))
        return false;
    bool is_local = span_equal(host, SPAN("localhost")) || span_equal(host, SPAN("127.0.0.1")) ||
                    span_equal(host, SPAN("[::1]"));
    return span_equal(parts.scheme, SPAN("https")) ||
           (is_local && span_equal(parts.scheme, SPAN("http")));
}

static void check_options(config *file, void *loaded) {
    const acme_options *options = loaded;
    if (!is_directory_url(options->directory))
        config_fault(file, &options->directory, "directory: write an https:// URL");
    if (options->email && (!strchr(options->email, '@') || strpbrk(options->email, " ,:?")))
        config_fault(file, &options->email, "email: write one address, such as ops@example.com");
    if (!options->eab_key_id != !options->eab_key_file)
        config_fault(file, options->eab_key_id ? &options->eab_key_id : &options->eab_key_file,
                     "external account binding needs both `eab_key_id` and `eab_key_file`");
    if (options->key_types.count == 0)
        config_fault(file, &options->key_types, "key_types: list ecdsa, rsa or both");
    for (size_t i = 0; i < options->challenges.count; i++)
        if (options->challenges.items[i] == ACME_DNS_01 && !options->dns_program)
            config_fault(file, &options->challenges.items[i], "dns-01 needs `dns_program`");
}

const option_table acme_option_table = {OPTION_ROWS(acme_options, rows), .finish = check_options};

const char *acme_terms_place(const char *directory) {
    return strcmp(directory, ACME_DEFAULT_DIRECTORY) == 0 ? "https://letsencrypt.org/repository/"
                                                          : directory;
}
