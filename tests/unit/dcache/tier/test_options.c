#include "dcache/tier/options.h"
#include "tests/unit/unit.h"

static config *load(const char *text, farm_options *options) {
    config *file = config_from_text("farm.yaml", span_of(text));
    config_load(file, "farm", &farm_option_table, options);
    return file;
}

TEST(test_single_node_may_set_its_memory_alone) {
    farm_options options;
    config *file = load("farm: {memory: 1MiB}", &options);
    CU_ASSERT(config_ok(file));
    CU_ASSERT_FALSE(options.enabled);
    CU_ASSERT_EQUAL(options.memory_bytes, MIB);
    config_close(file);
}

TEST(test_redis_url_gives_account_server_and_database) {
    farm_options options;
    config *file = load("farm: {key_file: k, redis: 'redis://ann:p%40ss:@[::1]/3'}", &options);
    REQUIRE(config_ok(file) && options.enabled && options.redis.count == 1);
    const redis_server *server = options.redis.items;
    CU_ASSERT_STRING_EQUAL(server->user, "ann");
    CU_ASSERT_STRING_EQUAL(server->password, "p@ss:");
    CU_ASSERT_STRING_EQUAL(endpoint_format(&server->at).text, "[::1]:6379");
    CU_ASSERT_EQUAL(server->database, 3);
    config_close(file);
}

TEST(test_master_keeps_its_case_and_sentinels_have_their_own_port) {
    farm_options options;
    config *file = load("farm: {key_file: k, redis: 'rediss://My_Master/2', redis_sentinel: "
                        "{servers: 'redis://s'}}",
                        &options);
    REQUIRE(config_ok(file) && options.redis_sentinel.servers.count == 1);
    const redis_server *master = options.redis.items,
                       *sentinel = options.redis_sentinel.servers.items;
    CU_ASSERT_STRING_EQUAL(master->name, "My_Master");
    CU_ASSERT(master->uses_tls && !sentinel->uses_tls);
    CU_ASSERT_STRING_EQUAL(endpoint_format(&sentinel->at).text, "s:26379");
    config_close(file);
}

TEST(test_faults_name_the_cause_and_never_a_password) {
    static const char *const cases[][2] = {
        {"farm: {listen: '127.0.0.1:7400'}", "needs key_file"},
        {"farm: {key_file: k}", "needs listen"},
        {"farm: {key_file: k, redis: 'redis://a', join: 'b:1'}", "needs listen"},
        {"farm: {key_file: k, listen: '127.0.0.1:1', multicast: '10.0.0.1:1'}", "no multicast"},
        {"farm: {key_file: k, listen: '[::1]:1', multicast: '239.1.1.1:1'}", "both be IPv4"},
        {"farm: {key_file: k, redis: 'a:6379'}", "redis://HOST:PORT"},
        {"farm: {key_file: k, redis: ['rediss://:hunter2@a', 'redis://b']}", "rediss://, or none"},
        {"farm: {key_file: k, redis: 'redis://a', redis_tls: {ca: c}}", "write rediss://"},
        {"farm: {key_file: k, redis: 'rediss://a', redis_tls: {key: c}}", "key needs cert"},
        {"farm: {key_file: k, redis: 'redis://a', redis_sentinel: {user: u}}", "needs servers"},
        {"farm: {redis_sentinel: {servers: 'redis://:hunter2@s'}}", "master's name"},
        {"farm: {key_file: k, redis: 'redis://a:1', redis_sentinel: {servers: 'redis://s'}}",
         "master's name"},
        {"farm: {key_file: k, redis: 'redis://a', redis_sentinel: {servers: 'redis://s/1'}}",
         "no databases"},
        {"farm: {key_file: k, redis: 'redis://:hunter2@a/x'}", "database number"},
        {"farm: {key_file: k, redis: ['redis://a/1', 'redis://b/2']}", "same database"},
        {"farm: {redis_user: ann}", "no server"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        farm_options options;
        config *file = load(cases[i][0], &options);
        CU_ASSERT_PTR_NULL(strstr(config_faults(file), "hunter2"));
        CHECK_CONTAINS(config_faults(file), cases[i][1]);
        config_close(file);
    }
}
