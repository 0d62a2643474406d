#include "base/quic/connection_id.h"

#include "tests/unit/unit.h"

TEST(test_id_names_its_owner_only_to_its_own_key) {
    quic_id_key key = {1, "one secret"}, other_key = {2, "another secret"};
    quic_id_codec issuer, reader, stranger, other_kind;
    quic_id_codec_init(&issuer, QUIC_ID_RELAYED, &key);
    quic_id_codec_init(&reader, QUIC_ID_RELAYED, &key);
    quic_id_codec_init(&stranger, QUIC_ID_RELAYED, &other_key);
    quic_id_codec_init(&other_kind, QUIC_ID_DIRECT, &key);

    uint8_t id[QUIC_ID_SIZE], next[QUIC_ID_SIZE];
    span whole = span_make(id, sizeof id);
    quic_id_encode(&issuer, (quic_id_owner){65535, 255}, id);
    quic_id_encode(&issuer, (quic_id_owner){65535, 255}, next);
    CU_ASSERT(memcmp(id + 1, next + 1, 8) != 0 && memcmp(id + 9, next + 9, 8) != 0);

    quic_id_owner owner;
    CU_ASSERT(quic_id_decode(&reader, whole, &owner));
    CU_ASSERT(owner.generation == 65535 && owner.worker == 255);
    CU_ASSERT_FALSE(quic_id_decode(&stranger, whole, &owner));
    CU_ASSERT_FALSE(quic_id_decode(&other_kind, whole, &owner));
    CU_ASSERT_FALSE(quic_id_decode(&reader, span_first(whole, QUIC_ID_SIZE - 1), &owner));
    for (size_t i = 0; i < sizeof id; i++) {
        id[i] ^= 1;
        CU_ASSERT_FALSE(quic_id_decode(&reader, whole, &owner));
        id[i] ^= 1;
    }
    quic_id_codec_free(&issuer);
    quic_id_codec_free(&reader);
    quic_id_codec_free(&stranger);
    quic_id_codec_free(&other_kind);
}
