#include "base/provider/system_policy.h"

#include "base/core/memory.h"

#include <openssl/conf.h>
#include <openssl/evp.h>
#include <openssl/provider.h>
#include <string.h>
#include <unistd.h>

static int is_ordinary_provider(OSSL_PROVIDER *provider, void *why) {
    static const char *const ordinary[] = {"default", "base", "legacy", "null"};
    const char *name = OSSL_PROVIDER_get0_name(provider);
    for (size_t i = 0; i < COUNT_OF(ordinary); i++)
        if (strcmp(name, ordinary[i]) == 0)
            return 1;
    return fault_set(why, "the system loads the provider '%s'", name);
}

/* NULL, which counts as empty, if there is no such section. */
static STACK_OF(CONF_VALUE) * settings_of(const CONF *file, const char *section) {
    return section ? NCONF_get_section(file, section) : NULL;
}

/* Matches loosely, since OpenSSL accepts a name with a dotted suffix, such as `engines.1`. */
static bool has_setting(const CONF *file, const char *section, const char *name) {
    STACK_OF(CONF_VALUE) *settings = settings_of(file, section);
    for (int i = 0; i < sk_CONF_VALUE_num(settings); i++)
        if (strstr(sk_CONF_VALUE_value(settings, i)->name, name))
            return true;
    return false;
}

/* Looks in every module's section, since a file may list `alg_section` more than once. */
static bool sets_default_properties(const CONF *file, const char *modules) {
    STACK_OF(CONF_VALUE) *sections = settings_of(file, modules);
    for (int i = 0; i < sk_CONF_VALUE_num(sections); i++)
        if (has_setting(file, sk_CONF_VALUE_value(sections, i)->value, "default_properties"))
            return true;
    return false;
}

/* OpenSSL 3.0 can replace the default properties but not tell them, so this reads the file from
 * which they come, as config(5) lays it out. */
static bool file_sets_no_rules(const char *path, fault *why) {
    if (access(path, R_OK) != 0)
        return true; /* nor has OpenSSL read it */
    CONF *file = memory_checked(NCONF_new(NULL));
    long bad_line;
    bool is_free = false;
    if (NCONF_load(file, path, &bad_line) <= 0) {
        fault_set(why, "cannot parse %s", path);
    } else {
        const char *modules = NCONF_get_string(file, NULL, "openssl_conf");
        if (sets_default_properties(file, modules))
            fault_set(why, "%s sets default_properties", path);
        else if (has_setting(file, modules, "engines"))
            fault_set(why, "%s sets engines", path);
        else
            is_free = true;
    }
    NCONF_free(file);
    return is_free;
}

bool system_policy_allows_provider(fault *why) {
    if (!OPENSSL_init_crypto(OPENSSL_INIT_LOAD_CONFIG, NULL))
        return fault_set(why, "OpenSSL cannot load its configuration");
    if (EVP_default_properties_is_fips_enabled(NULL))
        return fault_set(why, "OpenSSL is in FIPS mode");
    if (!OSSL_PROVIDER_available(NULL, "default"))
        return fault_set(why, "the system does not load OpenSSL's default provider");
    fault_set(why, "OpenSSL cannot list its providers");
    if (!OSSL_PROVIDER_do_all(NULL, is_ordinary_provider, why))
        return false;
    char *path = memory_checked(CONF_get1_default_config_file());
    bool is_free = file_sets_no_rules(path, why);
    OPENSSL_free(path);
    return is_free;
}
