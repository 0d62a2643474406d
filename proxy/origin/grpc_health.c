#include "proxy/origin/grpc_health.h"

#include "base/core/buffer.h"
#include "base/core/cursor.h"
#include "proto/grpc_health.pb-c.h"

span grpc_health_request(memory_arena *arena, span service) {
    GrpcHealthRequest message = GRPC_HEALTH_REQUEST__INIT;
    message.service = (char *)arena_copy(arena, service).data;
    size_t size = grpc_health_request__get_packed_size(&message);
    buffer framed = {0};
    buffer_append_integer(&framed, 0, 1); /* not compressed */
    buffer_append_integer(&framed, size, 4);
    buffer_commit(&framed,
                  grpc_health_request__pack(&message, (uint8_t *)buffer_reserve(&framed, size)));
    span copy = arena_copy(arena, buffer_span(&framed));
    buffer_free(&framed);
    return copy;
}

const char *grpc_health_judge(span reply) {
    cursor at = cursor_over(reply);
    bool is_compressed = cursor_integer(&at, 1) != 0;
    span packed = cursor_vector(&at, 4);
    GrpcHealthReply *message =
        at.failed || is_compressed
            ? NULL
            : grpc_health_reply__unpack(NULL, packed.size, (const uint8_t *)packed.data);
    if (!message)
        return "its reply is not a HealthCheckResponse";
    GrpcHealthReply__Status status = message->status;
    grpc_health_reply__free_unpacked(message, NULL);
    if (status == GRPC_HEALTH_REPLY__STATUS__SERVING)
        return NULL;
    return status == GRPC_HEALTH_REPLY__STATUS__NOT_SERVING ? "it says NOT_SERVING"
                                                            : "it does not know how the service is";
}
