#include "proxy/tls/sites.h"

#include "proxy/tls/sites_private.h"
#include "tests/unit/proxy/tls/rig.h"
#include "tests/unit/unit.h"

#include <openssl/x509v3.h>
#include <time.h>

TEST(test_exact_name_beats_wildcard_which_covers_one_label) {
    rig *node = rig_open("sites: [{hosts: ['*.X.test']}, {hosts: [A.x.test., x.test, '::1']}]");
    REQUIRE(node->sites);
    CU_ASSERT_EQUAL(tls_sites_find(node->sites, NULL, SPAN("[::1]")), 1);
    CU_ASSERT_EQUAL(tls_sites_find(node->sites, NULL, SPAN("a.x.test")), 1);
    CU_ASSERT_EQUAL(tls_sites_find(node->sites, NULL, SPAN("x.test")), 1);
    CU_ASSERT_EQUAL(tls_sites_find(node->sites, NULL, SPAN("b.x.test")), 0);
    static const char *const unknown[] = {"c.b.x.test", ".x.test", "bx.test", "test", ""};
    for (size_t i = 0; i < COUNT_OF(unknown); i++)
        CU_ASSERT_EQUAL(tls_sites_find(node->sites, NULL, span_of(unknown[i])), TLS_SITE_NONE);
    rig_close(node);
}

TEST(test_site_with_no_hosts_takes_every_other_name) {
    rig *node = rig_open("sites: [{hosts: a.test}, {cert: %s}]", rig_make_certificate("DNS:b"));
    REQUIRE(node->sites);
    CU_ASSERT_EQUAL(tls_sites_find(node->sites, NULL, SPAN("a.test")), 0);
    CU_ASSERT_EQUAL(tls_sites_find(node->sites, NULL, SPAN("any.other.test")), 1);
    CU_ASSERT_EQUAL(tls_sites_for_hello(node->sites, NULL, SPAN("a.test")), 1);
    rig_close(node);
}

TEST(test_faults_name_their_cause) {
    static const char *const cases[][2] = {
        {"sites: [{hosts: a.test}, {hosts: A.test}]", "site 1 already has \"a.test\""},
        {"sites: [{}, {hosts: '*'}]", "site 1 already answers every name"},
        {"sites: [{hosts: 'https://a.test'}]", "no scheme, port or path"},
        {"sites: [{hosts: 'a*.test'}]", "whole first label"},
        {"sites: [{hosts: 'a.test b.test'}]", "as a list"},
        {"sites: [{hosts: 'b\xc3\xbc.test'}]", "xn--"},
        {"sites: [{cert: [a, b], key: a}]", "one key for each certificate"},
        {"sites: [{cert: /absent.pem}]", "/absent.pem"},
        {"sites: [{client_ca: a}]", "give the site a `cert`"},
        {"sites: [{cert: a, client_crl: b}]", "add `client_ca`"},
        {"tls: {min_version: 1.3, max_version: 1.2}", "no client could connect"},
        {"tls: {ciphers: 'ECDHE+AESGCM:AES129'}", "\"AES129\" is no cipher"},
        {"tls: {ciphers: TLS_AES_129_GCM_SHA256}", "\"TLS_AES_129_GCM_SHA256\" is no cipher"},
        {"tls: {ciphers: aNULL}", "no cipher is left"},
        {"tls: {groups: [X25519, P-257]}", "\"P-257\""},
        {"sessions: {lifetime: 7d, ticket_rotation: 1s}", "lengthen `ticket_rotation`"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        rig *node = rig_open("%s", cases[i][0]);
        CU_ASSERT_PTR_NULL(node->sites);
        CHECK_CONTAINS(config_faults(node->file), cases[i][1]);
        rig_close(node);
    }
}

TEST(test_shared_certificate_is_listed_once_with_its_expiry) {
    const char *path = rig_make_certificate("DNS:a");
    rig *node =
        rig_open("sites: [{hosts: a, cert: %s}, {hosts: b, cert: %s, key: %s}]", path, path, path);
    REQUIRE(node->sites && tls_sites_certificate_count(node->sites) == 1);
    tls_certificate_facts facts = tls_sites_certificate(node->sites, 0);
    CU_ASSERT_STRING_EQUAL(facts.key_type, "ECDSA");
    CU_ASSERT(facts.expires_s > time(NULL) && facts.expires_s <= time(NULL) + 3600);
    rig_close(node);
}

static X509 *leaf_of(const tls_sites *sites, size_t site) {
    return tls_sites_get(sites, site)->certificates.items[0]->credential.leaf;
}

TEST(test_renewal_shares_what_is_unchanged_and_outlives_the_set_before_it) {
    const char *kept = rig_make_certificate("DNS:a"), *renewed = rig_make_certificate("DNS:b");
    rig *node = rig_open("sites: [{hosts: a, cert: %s}, {hosts: b, cert: %s}]", kept, renewed);
    REQUIRE(node->sites && rename(rig_make_certificate("DNS:b"), renewed) == 0);
    const tls_site_plan plans[] = {{.options = &node->site_options.items[0]},
                                   {.options = &node->site_options.items[1]}};
    tls_sites *before = node->sites;
    node->sites = tls_sites_build(node->file, &node->protocol, &node->sessions, plans, 2, before);
    REQUIRE(node->sites);
    CU_ASSERT_PTR_EQUAL(leaf_of(node->sites, 0), leaf_of(before, 0));
    CU_ASSERT_PTR_NOT_EQUAL(leaf_of(node->sites, 1), leaf_of(before, 1));
    tls_sites_free(before);
    CU_ASSERT_EQUAL(X509_check_host(leaf_of(node->sites, 0), "a", 1, 0, NULL), 1);
    rig_close(node);
}
