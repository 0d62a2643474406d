#include "proxy/tls/session_id.h"
#include "tests/unit/unit.h"

#include <openssl/provider.h>

TEST(test_ids_are_recognised_where_the_system_offers_no_siphash) {
    session_id_generator usual, restricted;
    session_id_generator_init(&usual);

    OSSL_LIB_CTX *bare = OSSL_LIB_CTX_new();
    OSSL_PROVIDER *nothing = OSSL_PROVIDER_load(bare, "null");
    OSSL_LIB_CTX *system = OSSL_LIB_CTX_set0_default(bare);
    session_id_generator_init(&restricted);
    OSSL_LIB_CTX_set0_default(system);
    CU_ASSERT_PTR_NOT_NULL(restricted.own_library);

    usual.secrets = restricted.secrets = (dcache_secrets){.items = {{7}}, .count = 1};
    uint8_t id[32];
    session_id_generate(&usual, id, sizeof id);
    CU_ASSERT(session_id_is_ours(&restricted, span_make(id, sizeof id)));
    id[0] ^= 1;
    CU_ASSERT_FALSE(session_id_is_ours(&restricted, span_make(id, sizeof id)));

    session_id_generator_free(&usual);
    session_id_generator_free(&restricted);
    OSSL_PROVIDER_unload(nothing);
    OSSL_LIB_CTX_free(bare);
}
