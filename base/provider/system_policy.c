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

/* Matches loosely, since OpenSSL accepts a name with a dotted suffix, such as `engines.1`. */
static const char *find_setting(const CONF *file, const char *section, const char *name) {
    STACK_OF(CONF_VALUE) *settings = section ? NCONF_get_section(file, section) : NULL;
    for (int i = 0; i < sk_CONF_VALUE_num(settings); i++)
        if (strstr(sk_CONF_VALUE_value(settings, i)->name, name))
            return sk_CONF_VALUE_value(settings, i)->value;
    return NULL;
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
        if (find_setting(file, find_setting(file, modules, "alg_section"), "default_properties"))
            fault_set(why, "%s sets default_properties", path);
        else if (find_setting(file, modules, "engines"))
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
