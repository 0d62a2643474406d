#include "proxy/tls/context.h"

#include "base/core/buffer.h"
#include "base/core/memory.h"
#include "base/telemetry/log.h"

#include <openssl/err.h>

#define POST_QUANTUM_GROUP "X25519MLKEM768"

/* AES-128 comes first: its suites hash with SHA-256, which most processors accelerate. */
static const char *const default_ciphers[] = {
    "TLS_AES_128_GCM_SHA256",       "TLS_AES_256_GCM_SHA384",
    "TLS_CHACHA20_POLY1305_SHA256", "ECDHE-ECDSA-AES128-GCM-SHA256",
    "ECDHE-RSA-AES128-GCM-SHA256",  "ECDHE-ECDSA-AES256-GCM-SHA384",
    "ECDHE-RSA-AES256-GCM-SHA384",  "ECDHE-ECDSA-CHACHA20-POLY1305",
    "ECDHE-RSA-CHACHA20-POLY1305",
};

/* OpenSSL takes each version's ciphers as a string of its own, parted by colons. */
typedef struct cipher_strings {
    buffer by_version[2];
} cipher_strings;

static void add_word(buffer *string, const char *word) {
    buffer_printf(string, "%s%s", buffer_size(string) > 0 ? ":" : "", word);
}

static tls_version version_of(const char *cipher) {
    return span_starts_with(span_of(cipher), SPAN("TLS_")) ? TLS_VERSION_1_3 : TLS_VERSION_1_2;
}

static bool is_enabled(const SSL_CTX *context, const char *cipher) {
    STACK_OF(SSL_CIPHER) *enabled = SSL_CTX_get_ciphers(context);
    for (int i = 0; i < sk_SSL_CIPHER_num(enabled); i++)
        if (strcmp(SSL_CIPHER_get_name(sk_SSL_CIPHER_value(enabled, i)), cipher) == 0)
            return true;
    return false;
}

static void free_strings(cipher_strings *strings) {
    for (size_t i = 0; i < COUNT_OF(strings->by_version); i++)
        buffer_free(&strings->by_version[i]);
}

/* OpenSSL passes over a name that it does not know, so each is tried alone. */
static bool add_cipher(SSL_CTX *context, cipher_strings *strings, const char *word) {
    if (version_of(word) == TLS_VERSION_1_3)
        word = OPENSSL_cipher_name(word); /* from IANA's name, which may be a TLS 1.2 suite's */
    add_word(&strings->by_version[version_of(word)], word);
    bool is_rule = strchr("!-+@", word[0]) != NULL;
    return is_rule || version_of(word) == TLS_VERSION_1_3 || SSL_CTX_set_cipher_list(context, word);
}

/* The next word in `*rest`, or NULL at the end. Accepts the separators that other proxies' configs
 * use. */
static const char *next_word(config *file, const char **rest) {
    static const char separators[] = ":, \t\r\n";
    const char *start = *rest + strspn(*rest, separators);
    size_t size = strcspn(start, separators);
    *rest = start + size;
    return size > 0 ? arena_copy(config_arena(file), span_make(start, size)).data : NULL;
}

static bool apply_ciphers(SSL_CTX *context, cipher_strings *named, cipher_strings *defaults) {
    const char *chosen[2];
    if (buffer_size(&named->by_version[TLS_VERSION_1_2]) > 0)
        add_word(&named->by_version[TLS_VERSION_1_2], "!aNULL:!eNULL");
    for (size_t i = 0; i < COUNT_OF(chosen); i++) {
        cipher_strings *source = buffer_size(&named->by_version[i]) > 0 ? named : defaults;
        chosen[i] = buffer_text(&source->by_version[i]);
    }
    bool has_older = SSL_CTX_set_cipher_list(context, chosen[TLS_VERSION_1_2]);
    return SSL_CTX_set_ciphersuites(context, chosen[TLS_VERSION_1_3]) &&
           (has_older || SSL_CTX_get_min_proto_version(context) == TLS1_3_VERSION);
}

static bool set_ciphers(SSL_CTX *context, config *file, const option_texts *ciphers) {
    cipher_strings named = {0}, defaults = {0};
    for (size_t i = 0; i < COUNT_OF(default_ciphers); i++)
        if (is_enabled(context, default_ciphers[i]))
            add_word(&defaults.by_version[version_of(default_ciphers[i])], default_ciphers[i]);

    bool all_known = true;
    for (size_t i = 0; i < ciphers->count; i++) {
        for (const char *rest = ciphers->items[i], *word; (word = next_word(file, &rest));) {
            if (add_cipher(context, &named, word))
                continue;
            config_fault(file, &ciphers->items[i],
                         "\"%s\" is no cipher that OpenSSL knows; `openssl ciphers` lists them",
                         word);
            all_known = false;
        }
    }
    bool done = all_known && apply_ciphers(context, &named, &defaults);
    if (all_known && !done)
        config_fault(file, ciphers,
                     "no cipher is left for TLS 1.2; name one under `ciphers`, or "
                     "set `min_version: 1.3`");
    free_strings(&named);
    free_strings(&defaults);
    return done;
}

static bool has_group(SSL_CTX *context, const char *name) {
    SSL *trial = memory_checked(SSL_new(context));
    bool is_known = SSL_set1_groups_list(trial, name);
    SSL_free(trial);
    return is_known;
}

/* The word as OpenSSL is to get it, or NULL to leave it out. Only newer versions know that `?NAME`
 * means "if available". A word with '/' is theirs to read. */
static const char *resolve_optional_group(SSL_CTX *context, const char *word) {
    if (word[0] != '?' || word[1] == '\0' || strchr(word, '/'))
        return word;
    return has_group(context, word + 1) ? word + 1 : NULL;
}

static void warn_if_not_post_quantum(SSL_CTX *context, const char *groups) {
    if (!strcasestr(groups, "MLKEM") && !strcasestr(groups, "DEFAULT") &&
        has_group(context, POST_QUANTUM_GROUP))
        log_warning("proxy.tls.groups turns off post-quantum key exchange; to keep it, put "
                    "\"?" POST_QUANTUM_GROUP "\" first");
}

static bool set_groups(SSL_CTX *context, config *file, const option_texts *groups) {
    buffer string = {0};
    bool done = true, has_left_out = false;
    for (size_t i = 0; done && i < groups->count; i++) {
        for (const char *rest = groups->items[i], *word; done && (word = next_word(file, &rest));) {
            const char *name = resolve_optional_group(context, word);
            has_left_out |= !name;
            if (!name)
                continue;
            add_word(&string, name);
            done = SSL_CTX_set1_groups_list(context, buffer_text(&string));
            if (!done)
                config_fault(file, &groups->items[i],
                             "\"%s\" is repeated, or no group that OpenSSL knows; the usual ones "
                             "are X25519, P-256 and P-384, and \"?NAME\" means NAME if available",
                             word);
        }
    }
    if (done && buffer_size(&string) > 0) {
        warn_if_not_post_quantum(context, buffer_text(&string));
    } else if (done && has_left_out) {
        config_fault(file, groups, "this OpenSSL has none of these groups; add X25519 or P-256");
        done = false;
    }
    buffer_free(&string);
    return done;
}

bool context_configure(SSL_CTX *context, config *file, const tls_options *options) {
    static const int numbers[] = {
        [TLS_VERSION_1_2] = TLS1_2_VERSION, [TLS_VERSION_1_3] = TLS1_3_VERSION};
    /* The system's policy may be stricter than our default, but not than what the config says. */
    if (options->min_version != TLS_VERSION_1_2 || config_given(file, &options->min_version))
        SSL_CTX_set_min_proto_version(context, numbers[options->min_version]);
    SSL_CTX_set_max_proto_version(context, numbers[options->max_version]);
    SSL_CTX_set_options(context, SSL_OP_CIPHER_SERVER_PREFERENCE | SSL_OP_PRIORITIZE_CHACHA);
    SSL_CTX_set_dh_auto(context, 1);

    bool has_ciphers = set_ciphers(context, file, &options->ciphers);
    bool has_groups = set_groups(context, file, &options->groups);
    ERR_clear_error();
    return has_ciphers && has_groups;
}
